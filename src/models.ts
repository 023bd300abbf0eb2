// What pg-rag needs from a model, whoever provides it.

/** Turns texts into vectors. */
export interface Embedder {
  /** Provider and model. With `dimensions`, it identifies the vector space. */
  id: string;
  dimensions: number;
  /** One vector for each text, in the same order. */
  embed(
    texts: string[],
    context: { purpose: 'document' | 'query'; signal?: AbortSignal },
  ): Promise<ArrayLike<number>[]>;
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
