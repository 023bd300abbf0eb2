import { chatModel, failed, searchOptions, uploads } from '../../../lib/rag';

export async function POST(request: Request) {
  try {
    const question = String((await request.json()).question);
    const docs = await uploads();
    if (chatModel) return docs.streamAnswer(question, { ...searchOptions, model: chatModel }).toResponse();
    const { passages } = await docs.context(question, searchOptions);
    return new Response(`${JSON.stringify({ type: 'sources', passages })}\n${JSON.stringify({ type: 'no-model' })}\n`);
  } catch (error) {
    return failed(error);
  }
}
