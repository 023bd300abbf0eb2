export { type OpenAIEmbedderOptions, openaiEmbedder } from './openai-embedder.js';
