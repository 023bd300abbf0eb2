// Documents whose every part names its version, so that a mixture shows.
import { deepStrictEqual } from 'node:assert';

export const versioned = (id: string, version: number) => ({
  id,
  title: `v${version}`,
  metadata: { version },
  text: Array.from(
    { length: 2 + (version % 3) },
    (_, part) => `# Part ${part}\n\nshared word${(version * 7 + part) % 50} of ${id} in v${version}`,
  ).join('\n\n'),
});

export function expectOneVersion({ documentId, title, metadata, text, start, end }) {
  deepStrictEqual(
    [title, versioned(documentId, metadata.version).text.slice(start, end)],
    [`v${metadata.version}`, text],
  );
}

/** Checks that each stored document is wholly of one version, and returns the versions by id. */
export async function storedVersions({ query }, embedder: string) {
  const rows = await query(
    `select d.id, d.title, d.metadata, d.text, string_agg(c.text, e'\\n\\n' order by position) as joined, count(*) - count(e.chunk_id) as pending
     from rag.documents d left join rag.chunks c on (c.collection_id, c.document_id) = (d.collection_id, d.id)
     left join rag.embeddings e on (e.collection_id, e.document_id, e.chunk_id) = (c.collection_id, c.document_id, c.id)
       and space_id in (select id from rag.spaces where embedder = $1)
     group by 1, 2, 3, 4`,
    [embedder],
  );
  for (const { joined, pending, ...document } of rows) {
    deepStrictEqual(
      [document, joined, Number(pending)],
      [versioned(document.id, document.metadata.version), document.text, 0],
    );
  }
  return new Map<string, number>(rows.map(({ id, metadata }) => [id, metadata.version]));
}
