import type { DocumentHit } from 'pg-rag';
import { withoutMarkdown } from '../../lib/markdown';
import { Marked } from '../components/marked';

export function Result({ id, title, metadata, hits: [hit] }: DocumentHit) {
  const place = [id, ...hit.headings.filter((heading) => heading !== title), ...(hit.page ? [`page ${hit.page}`] : [])];
  const target = new URLSearchParams({ id, start: String(hit.start), end: String(hit.end) });
  const snippet = hit.snippet!;
  return (
    <li>
      <h2 dir="auto">
        <a href={`/document?${target}#passage`}>
          {title ? <Marked text={title} highlights={hit.titleHighlights} /> : id}
        </a>
      </h2>
      <small>{place.join(' › ')}</small>
      <p dir="auto">
        {!hit.text.startsWith(snippet.text) && '… '}
        <Marked {...(metadata._type === 'MD' ? withoutMarkdown(snippet) : snippet)} />
        {!hit.text.trimEnd().endsWith(snippet.text) && ' …'}
      </p>
    </li>
  );
}
