// What pg-rag needs from a model, whoever provides it.

/** Turns texts into vectors. */
export interface Embedder {
  /** Provider and model. With `dimensions`, it identifies the vector space. */
  id: string;
  dimensions: number;
  /**
   * Where it sends text, such as `http://localhost:11434/v1`, with no credentials. Writes record it, so that the
   * `pg-rag` command never sends the collection's text anywhere else.
   */
  server?: string;
  /** One vector for each text, in the same order. */
  embed(
    texts: string[],
    context: { purpose: 'document' | 'query'; signal?: AbortSignal },
  ): Promise<ArrayLike<number>[]>;
  /**
   * The same model as it was used before, under another id. A collection that has only those vectors is served with
   * it, until `reembed` moves the collection to this embedder.
   */
  previous?: Embedder;
  /** The default weight of the vector side in a hybrid search, for a model that is weaker than keywords. Default 0.5. */
  alpha?: number;
  /** The longest text that the model reads whole, in cl100k tokens. Chunks are sized to fit. */
  maxInputTokens?: number;
  /** Texts in one call. Default 96. */
  maxBatchSize?: number;
  /** Tokens in one call. */
  maxBatchTokens?: number;
  /** UTF-8 bytes in one call. */
  maxBatchBytes?: number;
  /** Calls for documents under way at once. Default 4. */
  maxConcurrency?: number;
}

/** Scores texts against a query, more carefully than a search can. */
export interface Reranker {
  /** Provider and model, for errors and events. */
  id: string;
  /** One score for each text, in the same order; higher is better. */
  rerank(query: string, texts: string[], context: { signal?: AbortSignal }): Promise<ArrayLike<number>>;
}

/** Tokens, as the model's provider counts them. */
export interface Usage {
  inputTokens: number;
  outputTokens: number;
}

/** One message of a prompt. */
export interface ChatMessage {
  role: 'system' | 'user' | 'assistant';
  content: string;
}

/** Writes answers. */
export interface ChatModel {
  /**
   * The reply in pieces, and its usage if that is known. It must throw if the reply breaks off. A piece with `restart`
   * withdraws the text before it, which turned out to be reasoning.
   */
  stream(
    messages: ChatMessage[],
    context: { signal?: AbortSignal },
  ): AsyncIterable<{ text: string; restart?: boolean } | { usage: Usage }>;
}
