// Jupyter notebooks: Markdown cells as they are, and code and its text output in fences.

import { stripVTControlCharacters } from 'node:util';
import { isPlainObject } from '../support/check.js';
import { yieldIfBusy } from '../support/event-loop.js';
import { asFence, asHeading } from './as-markdown.js';
import { normalizeText } from './decode.js';
import type { Extracted } from './extracted.js';
import { readHtml } from './html.js';
import { readMarkdown } from './markdown.js';
import { unreadable } from './problem.js';

type Fields = Record<string, unknown>;

const invalid = (cause?: unknown) => unreadable('It is not a valid Jupyter notebook, or it is cut short.', cause);
const fieldsOf = (value: unknown): Fields => (isPlainObject(value) ? value : {});

function listOf(value: unknown): Fields[] {
  if (!Array.isArray(value) || !value.every(isPlainObject)) throw invalid();
  return value;
}

// Text is stored as one string or as a list of lines.
function textOf(value: unknown): string {
  const parts: unknown[] = [value ?? ''].flat();
  if (!parts.every((part) => typeof part === 'string')) throw invalid();
  return parts.join('').replace(/\bdata:[\w/+.-]{1,80};base64,[\w+/=]+(?:\r?\n[\w+/=]{20,})*/g, '');
}

export async function readNotebook(source: string): Promise<Extracted> {
  const notebook = parse(source);
  const { kernelspec, language_info, title } = fieldsOf(notebook.metadata);
  const language = String(fieldsOf(language_info).name ?? fieldsOf(kernelspec).language ?? '');
  // Version 3 keeps its cells in worksheets, and has other names for some fields.
  const cells = listOf(notebook.worksheets ?? [notebook]).flatMap((sheet) => listOf(sheet.cells));
  const blocks: string[] = [];
  for (const [at, cell] of cells.entries()) {
    await yieldIfBusy();
    const text = normalizeText(textOf(cell.source ?? cell.input));
    const isFrontMatter = at === 0 && cell.cell_type === 'raw' && /^---\n.*\n---\s*$/s.test(text);
    if (cell.cell_type === 'markdown' || isFrontMatter) blocks.push(closed(text));
    else if (cell.cell_type === 'heading') blocks.push(asHeading(Math.max(1, Number(cell.level) || 1), text));
    else blocks.push(asFence(text, cell.cell_type === 'code' ? language : ''));
    for (const output of listOf(cell.outputs ?? [])) blocks.push(normalizeText(await outputText(output)));
  }
  const found = await readMarkdown(blocks.filter(Boolean).join('\n\n'), false);
  if (typeof title === 'string' && title) return { ...found, title };
  return { ...found, title: found.title ?? (await firstTitle(cells)) };
}

// Badges and links often fill the cells before the title.
async function firstTitle(cells: Fields[]): Promise<string | undefined> {
  const texts = cells.slice(0, 5).map((cell) => (cell.cell_type === 'markdown' ? textOf(cell.source) : ''));
  const opening = texts.find((text) => text.startsWith('# '));
  return opening && (await readMarkdown(normalizeText(opening), false)).title;
}

function parse(source: string): Fields {
  try {
    return fieldsOf(JSON.parse(source));
  } catch (cause) {
    throw invalid(cause);
  }
}

// A fence that a cell leaves open ends with that cell.
function closed(markdown: string): string {
  let open: string | undefined;
  for (const [, mark, rest] of markdown.matchAll(/^ {0,3}(`{3,}(?!`)(?!.*`)|~{3,})(.*)/gm)) {
    if (!open) open = mark;
    else if (mark!.startsWith(open) && !rest!.trim()) open = undefined;
  }
  return markdown.trimEnd() + (open ? `\n${open}` : '');
}

async function outputText(output: Fields): Promise<string> {
  if (output.ename !== undefined) return printed(`${textOf(output.ename)}: ${textOf(output.evalue)}`);
  const data = fieldsOf(output.data);
  if (data['text/markdown']) return closed(textOf(data['text/markdown']));
  const plain = textOf(data['text/plain'] ?? output.text);
  // An object with no text of its own prints its class, as in <Figure size 640x480>.
  const isPlaceholder = output.output_type !== 'stream' && /^\[?<[^\n]*>\]?$/.test(plain);
  const html = textOf(data['text/html'] ?? output.html);
  // The plain form of a data frame is wrapped, and loses columns.
  if (html && (isPlaceholder || !plain || html.includes('<table'))) return (await readHtml(html)).text;
  return printed(isPlaceholder ? textOf(data['text/latex']) : plain);
}

// A progress bar draws over its own line, and only its last state was left to see.
function printed(text: string): string {
  const lines = stripVTControlCharacters(text).replaceAll('\b', '').split('\n');
  return asFence(lines.map((line) => line.split('\r').findLast((state) => state.trim()) ?? '').join('\n'));
}
