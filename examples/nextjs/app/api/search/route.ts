import { failed, searchOptions, uploads } from '../../../lib/rag';

export async function POST(request: Request) {
  try {
    const { question } = await request.json();
    return Response.json(
      await (await uploads()).search(String(question), { ...searchOptions, signal: request.signal }),
    );
  } catch (error) {
    return failed(error);
  }
}
