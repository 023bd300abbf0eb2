// Needs three running servers. CONTRIBUTING.md says how to start them.
import { describe } from 'vitest';
import { testLlamaServer } from '../support/llama-server.js';

const urls = {
  embedding: process.env.TEST_LLAMA_EMBEDDING_URL,
  reranking: process.env.TEST_LLAMA_RERANKING_URL,
  chat: process.env.TEST_LLAMA_CHAT_URL,
};

describe.skipIf(!Object.values(urls).every(Boolean))('a real llama-server', () =>
  testLlamaServer((role) => urls[role]),
);
