'use client';
import type { AnswerEvent, Hit } from 'pg-rag';
import { type FormEvent, useRef, useState } from 'react';
import { readLines } from '../../lib/lines';
import { Passage } from './passage';

type Source = Hit & { number?: number };
type Event = AnswerEvent | { type: 'no-model' } | { type: 'error'; code: string };
type Result = { hits?: Source[]; answer?: string; notice?: string };

const noModel = 'No chat model is set, so here are the passages. Set OPENAI_API_KEY for answers.';

export function Questions() {
  const [result, setResult] = useState<Result>();
  const [cited, setCited] = useState<Source>();
  const dialog = useRef<HTMLDialogElement>(null);
  const latest = useRef<AbortController>(null);

  async function submit(event: FormEvent<HTMLFormElement>) {
    event.preventDefault();
    const form = new FormData(event.currentTarget, (event.nativeEvent as SubmitEvent).submitter);
    const question = String(form.get('question'));
    latest.current?.abort();
    latest.current = new AbortController();
    const { signal } = latest.current;
    let current: Result = {};
    const update = (change: Partial<Result>) => {
      current = { ...current, ...change };
      if (!signal.aborted) setResult(current);
    };
    update({});
    try {
      const response = await fetch(`/api/${form.get('route')}`, {
        method: 'POST',
        body: JSON.stringify({ question }),
        signal,
      });
      if (response.ok && form.get('route') === 'search') return update({ hits: await response.json() });
      await readLines<Event>(response, (part) => {
        if (part.type === 'sources') update({ hits: part.passages });
        if (part.type === 'text') update({ answer: (current.answer ?? '') + part.text });
        if (part.type === 'no-model') update({ notice: noModel });
        if (part.type === 'error') update({ notice: `The answer failed (${part.code}).` });
      });
    } catch (error) {
      update({ notice: (error as Error).message });
    }
  }

  function withCitations(answer: string) {
    let offset = 0;
    return answer.split(/(\[\d+\])/).map((part) => {
      offset += part.length;
      const source = result?.hits?.find(({ number }) => `[${number}]` === part);
      if (!source) return part;
      const open = () => {
        setCited(source);
        dialog.current!.showModal();
      };
      return (
        <button type="button" className="number" key={offset} aria-label={`Source ${source.number}`} onClick={open}>
          {source.number}
        </button>
      );
    });
  }

  return (
    <main>
      <form onSubmit={submit}>
        <input name="question" aria-label="Question" placeholder="Search your files, or ask a question" required />
        <button type="submit" name="route" value="search">
          Search
        </button>
        <button type="submit" name="route" value="ask" className="primary">
          Ask
        </button>
      </form>
      {!result && <p className="empty">Upload a file, then search it.</p>}
      {result && !result.hits && !result.notice && <progress />}
      {result?.notice && <p className="notice">{result.notice}</p>}
      {result?.answer && <section className="answer">{withCitations(result.answer)}</section>}
      {result?.hits?.length === 0 && <p className="empty">Nothing was found.</p>}
      {result?.hits?.map((hit) => (
        <Passage key={`${hit.chunkIndex} ${hit.documentId}`} hit={hit} />
      ))}
      <dialog ref={dialog}>
        {cited && <Passage hit={cited} />}
        <form method="dialog">
          <button type="submit">Close</button>
        </form>
      </dialog>
    </main>
  );
}
