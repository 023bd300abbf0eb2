'use client';
import type { DocumentSummary } from 'pg-rag';
import { useEffect, useState } from 'react';
import { readLines } from '../../lib/lines';

type Status = { state: 'working' | 'done' | 'failed'; message: string };

export function Library() {
  const [files, setFiles] = useState<Record<string, Status>>({});

  useEffect(() => {
    fetch('/api/documents').then(async (response) => {
      const body = await response.json();
      const stored = response.ok
        ? body.map(({ id, chunkCount }: DocumentSummary) => [
            id,
            { state: 'done', message: `Chunks stored: ${chunkCount}` },
          ])
        : [['Database', { state: 'failed', message: body.message }]];
      setFiles((current) => ({ ...Object.fromEntries(stored), ...current }));
    });
  }, []);

  async function upload(chosen: File[]) {
    for (const file of chosen) {
      const show = (status: Status) => setFiles((current) => ({ ...current, [file.name]: status }));
      const body = new FormData();
      body.set('file', file);
      show({ state: 'working', message: 'Uploading' });
      await fetch('/api/documents', { method: 'POST', body })
        .then((response) => readLines(response, show))
        .catch((error) => show({ state: 'failed', message: error.message }));
    }
  }

  return (
    <>
      <label className="drop">
        <input type="file" multiple onChange={(event) => upload([...event.target.files!])} />
        <b>Upload files</b>
        <small>Markdown, text, HTML, PDF, office files, CSV, JSON or code</small>
      </label>
      <ul className="files" aria-live="polite">
        {Object.entries(files).map(([name, { state, message }]) => (
          <li key={name} className={state}>
            {name}
            <small>{message}</small>
            {state === 'working' && <progress />}
          </li>
        ))}
      </ul>
    </>
  );
}
