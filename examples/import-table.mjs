// Moves an existing pgvector table into a collection, and keeps its vectors. Copy it, and see docs/moving.md.

/**
 * Each row becomes a document of one chunk. The column names default to those of LangChain.js's PGVectorStore.
 * The collection's embedder must be the model that made the vectors. `prefix` goes before each id, so that the
 * rows of two tables do not replace each other.
 */
export async function importTable(
  pool,
  docs,
  { table, id = 'id', text = 'text', metadata = 'metadata', embedding = 'embedding', prefix = '' },
) {
  const quote = (name) => `"${name.replaceAll('"', '""')}"`;
  const columns = `${quote(id)}::text as id, ${quote(text)} as text, ${metadata ? quote(metadata) : 'null'} as metadata, ${quote(embedding)}::text as embedding`;
  const from = `${table.split('.').map(quote).join('.')} as source`;

  async function* rows() {
    for (let last; ; ) {
      const after = last === undefined ? '' : `where source.${quote(id)} > $1`;
      const page = await pool.query(
        `select ${columns} from ${from} ${after} order by source.${quote(id)} limit 500`,
        after ? [last] : [],
      );
      if (page.rows.length === 0) return;
      for (const row of page.rows) {
        // A row without a vector is embedded as usual.
        const chunk = { text: row.text, embedding: row.embedding ? JSON.parse(row.embedding) : undefined };
        yield { id: prefix + row.id, metadata: row.metadata ?? {}, chunks: row.text?.trim() ? [chunk] : [] };
      }
      last = page.rows.at(-1).id;
    }
  }
  return docs.upsert(rows());
}
