// node examples/ask.mjs "a question about pg-rag"
// Answers with OpenAI if OPENAI_API_KEY is set. If not, it prints what the model would be given.
import { openaiChat } from 'pg-rag/openai';
import { openManual } from './manual.mjs';

const question = process.argv[2] ?? 'Which grants does the app role need?';
const { docs, close } = await openManual();

if (process.env.OPENAI_API_KEY) {
  for await (const event of docs.streamAnswer(question, { model: openaiChat('gpt-5-mini') })) {
    if (event.type === 'text') process.stdout.write(event.text);
    if (event.type === 'done')
      for (const { number, documentId } of event.citations) console.log(`\n[${number}] ${documentId}`);
  }
} else {
  console.log('OPENAI_API_KEY is not set, so here is the context and no answer:\n');
  console.log((await docs.context(question, { maxTokens: 400, compress: true })).text);
}
await close();
