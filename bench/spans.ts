// A folder of long texts in corpora/, and questions.jsonl with the character spans that answer each question.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

export interface Span {
  start: number;
  end: number;
}

export function readSpanSet(folder: string | undefined) {
  if (!folder) throw new Error('Give a folder with corpora/ and questions.jsonl.');
  const names = readdirSync(join(folder, 'corpora'));
  const corpora = names.map((name) => ({
    name: name.replace(/\.md$/, ''),
    text: readFileSync(join(folder, 'corpora', name), 'utf8'),
  }));
  const lines = readFileSync(join(folder, 'questions.jsonl'), 'utf8').trim().split('\n');
  const questions: { text: string; corpus: string; spans: Span[] }[] = lines.map((line) => JSON.parse(line));
  return { corpora, questions };
}

/** The share of the answer's visible characters that lie in the retrieved ranges. */
export function covered(text: string, answer: Span[], retrieved: Span[]): number {
  const offsets = answer
    .flatMap(({ start, end }) => Array.from({ length: end - start }, (_, at) => start + at))
    .filter((at) => text[at].trim());
  return offsets.filter((at) => retrieved.some(({ start, end }) => start <= at && at < end)).length / offsets.length;
}
