import { notFound } from 'next/navigation';
import { uploads } from '../../lib/rag';

type Params = { id?: string; start?: string; end?: string };

/** A whole document, with the passage that the search found marked. */
export default async function Page({ searchParams }: { searchParams: Promise<Params> }) {
  const { id, start = 0, end = 0 } = await searchParams;
  const document = id && (await (await uploads()).get(String(id)));
  if (!document) notFound();
  const { title, text } = document;
  const from = Number(start) || 0;
  const to = Math.max(from, Number(end) || 0);
  return (
    <main className="document">
      <h1 dir="auto">{title ?? id}</h1>
      <article>
        <p dir="auto">
          {text.slice(0, from)}
          <mark id="passage">{text.slice(from, to)}</mark>
          {text.slice(to)}
        </p>
      </article>
    </main>
  );
}
