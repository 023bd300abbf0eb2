import type { Hit } from 'pg-rag';
import { Marked } from './marked';

export function Passage({ hit }: { hit: Hit & { number?: number } }) {
  // The header shows the headings, so the text starts after them, and the offsets move with it.
  const skipped = /^(#+ .*\n+)+(?=.)/.exec(hit.text)?.[0].length ?? 0;
  const highlights = hit.highlights
    ?.filter(({ start }) => start >= skipped)
    .map(({ start, end }) => ({ start: start - skipped, end: end - skipped }));
  const scores = { score: hit.score, similarity: hit.similarity, BM25: hit.keywordScore };
  return (
    <article>
      <header>
        {hit.number && <span className="number">{hit.number}</span>}
        <b>{hit.documentId}</b>
        <span className="path">{[...hit.headings, ...(hit.page ? [`page ${hit.page}`] : [])].join(' › ')}</span>
      </header>
      <p>
        <Marked text={hit.text.slice(skipped)} highlights={highlights} />
      </p>
      <footer>
        {Object.entries(scores).map(
          ([name, value]) => value !== null && <span key={name}>{`${name} ${value.toFixed(2)}`}</span>,
        )}
      </footer>
    </article>
  );
}
