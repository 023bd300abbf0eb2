// Evaluation cases from JSON Lines or from a BEIR folder.
import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { loadFile } from '../files/index.js';
import { type DocumentInput, type EvaluationCase, RagError } from '../index.js';
import { note } from './output.js';

async function readLines(file: string): Promise<{ line: string; where: string }[]> {
  if (!existsSync(file)) throw new RagError('NOT_FOUND', `There is no file ${JSON.stringify(file)}.`);
  // As plain text, so that it is decoded like any other file.
  const onProblem = ({ message }: { message: string }): void => note(`${file}: ${message}`);
  const { text } = (await loadFile({ name: `${file}.txt`, bytes: await readFile(file) }, { onProblem }))[0]!;
  return text.split('\n').flatMap((line, at) => (line.trim() ? { line, where: `Line ${at + 1} of ${file}` } : []));
}

export async function readJsonLines<Item>(file: string): Promise<Item[]> {
  return (await readLines(file)).map(({ line, where }) => {
    try {
      return JSON.parse(line);
    } catch (cause) {
      throw new RagError('FILE_UNREADABLE', `${where} is not valid JSON.`, { cause });
    }
  });
}

/** The `query` of each line, so that another collection's cases serve, or its `text`, as in BEIR's queries.jsonl. */
export async function readQuestions(file: string): Promise<string[]> {
  const entries = await readJsonLines<{ query?: unknown; text?: unknown } | null>(file);
  if (entries.length === 0) throw new RagError('INVALID_ARGUMENT', `${file} has no questions.`);
  return entries.map((entry, at) => {
    const question = entry?.query ?? entry?.text;
    if (typeof question === 'string' && question.trim()) return question;
    throw new RagError('INVALID_ARGUMENT', `Entry ${at + 1} of ${file} has no question, as in {"query": "Why?"}.`);
  });
}

/** The corpus, and the queries that have a relevant document. */
export async function readBeir(folder: string): Promise<{
  documents: (DocumentInput & { text: string })[];
  cases: (EvaluationCase & { id: string; query: string })[];
}> {
  type Entry = { _id: string | number; title?: string; text: string };
  const qrels = existsSync(join(folder, 'qrels.tsv')) ? 'qrels.tsv' : 'qrels/test.tsv';
  const grades = new Map<string, Map<string, number>>();
  for (const [at, { line, where }] of (await readLines(join(folder, qrels))).entries()) {
    const [query, document, grade] = line.split('\t');
    if (!Number.isFinite(Number(grade))) {
      if (at === 0) continue;
      throw new RagError('FILE_UNREADABLE', `${where} is not a query id, a document id and a grade, between tabs.`);
    }
    if (Number(grade) > 0) grades.set(query!, (grades.get(query!) ?? new Map()).set(document!, Number(grade)));
  }
  const [corpus, queries] = await Promise.all(
    ['corpus', 'queries'].map((name) => readJsonLines<Entry>(join(folder, `${name}.jsonl`))),
  );
  return {
    documents: corpus!.map(({ _id, title, text }) => ({ id: String(_id), title, text, format: 'text' })),
    cases: queries!.flatMap(({ _id, text }) => {
      const relevant = grades.get(String(_id));
      return relevant ? { id: String(_id), query: text, relevant } : [];
    }),
  };
}
