// The chunker's speed, beside LangChain's recursive splitter counting with the same tiktoken.
import { RecursiveCharacterTextSplitter } from '@langchain/textsplitters';
import { get_encoding } from 'tiktoken';
import { chunkText } from '../dist/index.js';
import { zipfTexts } from '../test/support/synthetic.js';
import { printTable, range, seconds } from './measure.js';

const texts = zipfTexts();

const encoding = get_encoding('cl100k_base');
export const countTokens = (text: string) => encoding.encode_ordinary(text).length;

export const recursiveSplitter = (chunkSize: number, chunkOverlap: number) =>
  new RecursiveCharacterTextSplitter({ chunkSize, chunkOverlap, lengthFunction: countTokens });

/** One pass, so that pg-rag meets each word for the first time. */
export async function timeChunkers(title: string, documents: string[]) {
  await chunkText('Loads the tokenizer.');
  const splitter = recursiveSplitter(512, 50);
  const megabytes = documents.join('').length / 1e6;
  const all = (split: (text: string) => Promise<unknown>) => seconds(() => Promise.all(documents.map(split)));
  const [ours, theirs] = [await all((text) => chunkText(text)), await all((text) => splitter.splitText(text))];
  printTable(
    title,
    ['', 'MB a second', 'Against pg-rag'],
    [
      ['pg-rag', (megabytes / ours).toFixed(1), '1.0×'],
      ['LangChain.js', (megabytes / theirs).toFixed(1), `${(theirs / ours).toFixed(1)}×`],
    ],
  );
}

export function benchChunker() {
  const section = (at: number) =>
    `## Section ${at}\n\n${range(12)
      .map((paragraph) => texts.text(at * 12 + paragraph))
      .join('\n\n')}`;
  return timeChunkers(
    'Chunker',
    range(100).map((document) =>
      range(8)
        .map((at) => section(document * 8 + at))
        .join('\n\n'),
    ),
  );
}
