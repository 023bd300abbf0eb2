import type { Hit } from 'pg-rag';

const stopWords = /^(the|and|for|are|how|what|when|where|which|who|why|does|can|with|that|this|from|you|our)$/i;

/** Marks the words that begin like one of the question's. React escapes all of it. */
function Highlighted({ text, question }: { text: string; question: string }) {
  const words = (question.match(/[\p{L}\p{N}]{3,}/gu) ?? []).filter((word) => !stopWords.test(word));
  if (words.length === 0) return text;
  const stems = words.map((word) => word.replace(/(?<=...)(ing|ed|es|s)$/, ''));
  let offset = 0;
  return text.split(new RegExp(`(?<![\\p{L}\\p{N}])((?:${stems.join('|')})[\\p{L}\\p{N}]*)`, 'iu')).map((part, at) => {
    offset += part.length;
    return at % 2 ? <mark key={offset}>{part}</mark> : part;
  });
}

export function Passage({ hit, question }: { hit: Hit & { number?: number }; question: string }) {
  const scores = { score: hit.score, similarity: hit.similarity, BM25: hit.keywordScore };
  return (
    <article>
      <header>
        {hit.number && <span className="number">{hit.number}</span>}
        <b>{hit.documentId}</b>
        <span className="path">{[...hit.headings, ...(hit.page ? [`page ${hit.page}`] : [])].join(' › ')}</span>
      </header>
      <p>
        <Highlighted text={hit.text.replace(/^(#+ .*\n+)+(?=.)/, '')} question={question} />
      </p>
      <footer>
        {Object.entries(scores).map(
          ([name, value]) => value !== null && <span key={name}>{`${name} ${value.toFixed(2)}`}</span>,
        )}
      </footer>
    </article>
  );
}
