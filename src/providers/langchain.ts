import { Document, type DocumentInterface } from '@langchain/core/documents';
import type { EmbeddingsInterface } from '@langchain/core/embeddings';
import { BaseRetriever, type BaseRetrieverInput } from '@langchain/core/retrievers';
import { type MaxMarginalRelevanceSearchOptions, VectorStore } from '@langchain/core/vectorstores';
import { Collection } from '../collection.js';
import {
  type Embedder,
  type Filter,
  type Hit,
  type Metadata,
  type Query,
  RagError,
  type SearchOptions,
} from '../index.js';
import { checkOptions, checkValue, is, quote } from '../support/check.js';
import { hashToUuid } from '../support/hash.js';
import { contextFor } from '../support/previous-recipe.js';
import { toPlainData } from './langchain-metadata.js';

/** LangChain embeddings as an embedder. `id` names the model, as in `cohere:embed-v4.0`. */
export function langChainEmbedder(
  embeddings: EmbeddingsInterface,
  options: Pick<Embedder, 'id' | 'dimensions' | 'maxInputTokens'>,
): Embedder {
  checkValue('langChainEmbedder: embeddings', embeddings, is.objectWith('embedDocuments'));
  checkOptions('langChainEmbedder', options, {
    id: is.required(is.string),
    dimensions: is.required(is.integer(1)),
    maxInputTokens: is.integer(8),
  });
  return {
    ...options,
    embed: (texts, { purpose }) =>
      purpose === 'query'
        ? Promise.all(texts.map((text) => embeddings.embedQuery(text)))
        : embeddings.embedDocuments(texts),
  };
}

function toDocument({ text, metadata, ...hit }: Hit<unknown>, withHit: boolean): Document {
  return new Document({
    id: hit.documentId,
    // A chain shows the model nothing else, so a table's rows get their column names here.
    pageContent: hit.tableHeader ? `${hit.tableHeader}\n${text}` : text,
    metadata: { ...(metadata as Metadata), ...(withHit && { hit }) },
  });
}

/** A collection as a retriever, with every option of `search`. `metadata.hit` has each chunk's place and scores. */
export class PgRagRetriever<Meta = Metadata> extends BaseRetriever {
  override lc_namespace = ['pg-rag', 'retrievers'];
  readonly #collection: Collection<Meta>;
  readonly #search: SearchOptions<Meta> | undefined;

  constructor({
    collection,
    search,
    ...fields
  }: BaseRetrieverInput & { collection: Collection<Meta>; search?: SearchOptions<Meta> }) {
    super(fields);
    this.#collection = collection;
    this.#search = search;
  }

  override async _getRelevantDocuments(query: string): Promise<Document[]> {
    return (await this.#collection.search(query, this.#search)).map((hit) => toDocument(hit, true));
  }
}

/** A collection as a vector store. Each LangChain document is one chunk, and scores are similarities. */
export class PgRagVectorStore<Meta = Metadata> extends VectorStore {
  declare FilterType: Filter<Meta> & object;
  readonly #collection: Collection<Meta>;

  /** It embeds with the collection's own embedder, so vectors of two models cannot meet. */
  constructor(collection: Collection<Meta>) {
    const { embedder } = collection;
    if (!embedder) throw new RagError('EMBEDDER_REQUIRED', 'A vector store needs a collection with an embedder.');
    const embed = async (texts: string[], purpose: 'document' | 'query'): Promise<number[][]> => {
      // Any read tells the handle which recipe the collection has.
      if (embedder.previous) await collection.list({ limit: 1 });
      const recipe = collection.embedder!;
      return (await recipe.embed(texts, contextFor(recipe.id, { purpose }))).map((vector) => Array.from(vector));
    };
    super(
      {
        embedDocuments: (texts) => embed(texts, 'document'),
        embedQuery: async (text) => (await embed([text], 'query'))[0]!,
      },
      {},
    );
    this.#collection = collection;
  }

  /** Not offered, because a store is made from a collection and not from embeddings. */
  static override fromDocuments(): never {
    throw new RagError('INVALID_ARGUMENT', 'Use new PgRagVectorStore(collection), then its addDocuments().');
  }

  static override fromTexts = PgRagVectorStore.fromDocuments;

  override _vectorstoreType(): string {
    return 'pg-rag';
  }

  /** A document without an id gets one from its content, so adding it twice stores it once. */
  override addDocuments(documents: DocumentInterface[], options?: { ids?: string[] }): Promise<string[]> {
    return this.#add(documents, options, undefined);
  }

  override addVectors(
    vectors: number[][],
    documents: DocumentInterface[],
    options?: { ids?: string[] },
  ): Promise<string[]> {
    return this.#add(documents, options, vectors);
  }

  override async delete(which: { ids: string[] } | { filter: Filter<Meta> }): Promise<void> {
    await this.#collection.delete(which);
  }

  override similaritySearchVectorWithScore(
    vector: number[],
    limit: number,
    filter?: this['FilterType'],
  ): Promise<[Document, number][]> {
    return this.#find({ vector }, { limit, filter });
  }

  override similaritySearchWithScore(
    query: string,
    limit = 4,
    filter?: this['FilterType'],
  ): Promise<[Document, number][]> {
    return this.#find(query, { limit, filter });
  }

  override async similaritySearch(query: string, limit = 4, filter?: this['FilterType']): Promise<Document[]> {
    return (await this.#find(query, { limit, filter })).map(([document]) => document);
  }

  override async maxMarginalRelevanceSearch(
    query: string,
    { k, fetchK, lambda = 0.5, filter }: MaxMarginalRelevanceSearchOptions<this['FilterType']>,
  ): Promise<Document[]> {
    return (await this.#find(query, { limit: k, candidates: fetchK, diversity: 1 - lambda, filter })).map(
      ([document]) => document,
    );
  }

  async #find(query: Query, options: SearchOptions<Meta>): Promise<[Document, number][]> {
    return (await this.#collection.search(query, { ...options, mode: 'vector' })).map((hit) => [
      toDocument(hit, false),
      hit.score,
    ]);
  }

  async #add(
    documents: DocumentInterface[],
    options: { ids?: string[] } | undefined,
    vectors: number[][] | undefined,
  ): Promise<string[]> {
    checkOptions('addDocuments', options ?? {}, { ids: { accepts: Array.isArray, expected: 'an array' } });
    const ids = options?.ids;
    if ([ids, vectors].some((list) => list && list.length !== documents.length)) {
      throw new RagError(
        'INVALID_ARGUMENT',
        `There must be one id and one vector for each of the ${documents.length} documents.`,
      );
    }
    const inputs = documents.map(({ id, pageContent: text, metadata: given }, at) => {
      const metadata = toPlainData(given) as Meta;
      return {
        id: ids?.[at] ?? id ?? hashToUuid(text, JSON.stringify(metadata ?? {})),
        metadata,
        // A blank page is stored with no chunk, so that its id is good and it replaces what the page said before.
        chunks: typeof text === 'string' && text.trim() === '' ? [] : [{ text, embedding: vectors?.[at] }],
      };
    });
    await this.#collection.upsert(inputs);
    const blank = inputs.filter(({ chunks }) => chunks.length === 0);
    if (blank.length > 0) {
      Collection.handleOf(this.#collection)?.database.emit({
        type: 'warning',
        code: 'BLANK_DOCUMENT',
        collection: this.#collection.name,
        message: `No search can find ${blank.length} of the ${inputs.length} documents, because they are blank. The first is ${quote(blank[0]!.id)}, at index ${inputs.indexOf(blank[0]!)}.`,
      });
    }
    return inputs.map(({ id }) => id);
  }
}
