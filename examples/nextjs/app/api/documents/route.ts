import { extname } from 'node:path';
import { loadFile } from 'pg-rag/files';
import { failed, publicMessage, uploads } from '../../../lib/rag';

/** Ingests one file, and streams its progress. */
export async function POST(request: Request) {
  const file = (await request.formData()).get('file');
  if (!(file instanceof File)) return Response.json({ message: 'Send a file.' }, { status: 400 });
  const body = new ReadableStream({
    async start(controller) {
      const send = (state: string, message: string) =>
        controller.enqueue(new TextEncoder().encode(`${JSON.stringify({ state, message })}\n`));
      try {
        send('working', 'Reading');
        const notices: string[] = [];
        const origin = { _upload: file.name };
        const documents = await loadFile(file, {
          metadata: () => ({ ...origin, _type: extname(file.name).slice(1).toUpperCase() || 'Other' }),
          onProblem: ({ message }) => notices.push(message),
        });
        send('working', 'Chunking and embedding');
        const docs = await uploads();
        // A CSV is one document a row, so a new version must also remove the rows that it no longer has.
        const { added, updated, deleted, chunks } = await docs.sync(documents, {
          filter: origin,
          signal: request.signal,
          onProgress: (progress) => send('working', `Chunks stored: ${progress.chunks}`),
        });
        await docs.index.ensure();
        const changes = [
          added + updated > 0 && `Chunks stored: ${chunks}`,
          deleted > 0 && `Records removed: ${deleted}`,
        ];
        send('done', [changes.filter(Boolean).join('. ') || 'Unchanged', ...notices].join('. '));
      } catch (error) {
        send('failed', publicMessage(error));
      }
      controller.close();
    },
  });
  return new Response(body, { headers: { 'content-type': 'application/x-ndjson', 'cache-control': 'no-transform' } });
}

export function GET() {
  return uploads()
    .then((docs) => docs.list({ limit: 50 }))
    .then(({ documents }) => Response.json(documents), failed);
}
