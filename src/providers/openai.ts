export { type OpenAIChatOptions, openaiChat } from './openai-chat.js';
export { type OpenAIEmbedderOptions, openaiEmbedder } from './openai-embedder.js';
