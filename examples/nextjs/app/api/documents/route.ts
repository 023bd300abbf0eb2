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
        const bytes = new Uint8Array(await file.arrayBuffer());
        const documents = await loadFile(
          { name: file.name, bytes },
          { onProblem: ({ message }) => notices.push(message) },
        );
        send('working', 'Chunking and embedding');
        const docs = await uploads();
        const result = await docs.upsert(documents, {
          signal: request.signal,
          onProgress: ({ chunks }) => send('working', `Chunks stored: ${chunks}`),
        });
        await docs.index.ensure();
        send('done', [result.chunks > 0 ? `Chunks stored: ${result.chunks}` : 'Unchanged', ...notices].join('. '));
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
