// Counts and postings worked out from the chunks, with none of the library's code.

/** Each posting as "number frequency length", with 1 or -1. */
function* decode(hex: string) {
  const bytes = Buffer.from(hex, 'hex');
  let at = 0;
  const varint = () => {
    let value = 0n;
    for (let shift = 0n; ; shift += 7n) {
      value += BigInt(bytes[at] & 127) << shift;
      if (bytes[at++] < 128) return value;
    }
  };
  for (let document = 0n; at < bytes.length; ) {
    const head = varint();
    document = (head & 2n ? 0n : document) + (head >> 2n);
    const number = (document << 20n) + (head & 1n ? varint() : 0n);
    const frequency = varint();
    yield [`${number} ${frequency >> 1n} ${varint()}`, frequency & 1n ? -1 : 1] as const;
  }
}

// One statement, so that both sides are of one moment.
const bothSides = `
  select collection_id, namespace, term, sum(chunks)::int as chunks, sum(length)::int as length, sum(held)::int as held,
    string_agg(stored, '') as stored, json_agg(expected) filter (where expected is not null) as expected
  from (
    select collection_id, namespace, term, chunk_count as chunks, term_count as length, posting_count as held,
      encode(postings, 'hex') as stored, null as expected from rag.terms
    union all select collection_id, namespace, lexeme, -1, 0, 0, null, number || ' ' || (
        select sum(case when position < 16000 then 1 when position < 16200 then 2 else 3 end) from unnest(positions) as position) || ' ' || term_count
      from rag.chunks, unnest(tsv) where positions is not null
    union all select collection_id, namespace, '', -1, -term_count, 0, null, null from rag.chunks) parts
  group by 1, 2, 3`;

export async function findDriftedTerms(query: (text: string) => Promise<Record<string, never>[]>) {
  const drifted = (await query(bothSides)).filter(({ chunks, length, held, stored, expected }) => {
    const balances = new Map<string, number>();
    const postings = [...decode(stored ?? '')];
    for (const [posting, sign] of [...postings, ...Array.from(expected ?? [], (one) => [one, -1] as [string, number])])
      balances.set(posting, (balances.get(posting) ?? 0) + sign);
    return chunks !== 0 || length !== 0 || held !== postings.length || [...balances.values()].some(Boolean);
  });
  return drifted.map(({ collection_id, namespace, term }) => ({ collection_id, namespace, term }));
}
