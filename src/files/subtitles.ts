// SRT and WebVTT as a transcript: paragraphs of running text, each after its time and speaker.

import { DomUtils, parseDocument } from 'htmlparser2';
import { yieldIfBusy } from '../support/event-loop.js';
import type { Extracted } from './extracted.js';
import { unreadable } from './problem.js';

interface Line {
  speaker: string | undefined;
  text: string;
}

interface Cue {
  /** In seconds. */
  start: number;
  end: number;
  lines: Line[];
}

const time = String.raw`((?:\d{1,4}:)?\d{1,2}:\d{1,2}(?:[.,]\d{1,3})?)`;
const timing = new RegExp(String.raw`^${time}\s*--?>\s*${time}(?:\s|$)`);
// Only known tags go, since SRT has no escape for a "<" in speech.
const tags =
  /<rt>[^<]*|<\/?(?:[ibusc]|v|lang|ruby|rt|font|span)(?:\.[^<>]*)?>|<(?:lang|font|span) [^<>]*>|<\d+:[\d:.]+>|\{\\[^{}]*\}/gi;
const voice = /<v(?:\.[^\s<>]*)?\s([^<>]*)>/;
// A paragraph ends with the first sentence after this many seconds, so that every chunk has a time in it.
const paragraphSeconds = 30;

export async function readSubtitles(source: string): Promise<Extracted> {
  const cues = await parseCues(source);
  const isRolling = rolls(cues);
  const paragraphs: { start: number; speaker: string | undefined; texts: string[] }[] = [];
  for (const [at, cue] of cues.entries()) {
    if (at % 256 === 0) await yieldIfBusy();
    for (const { speaker, text } of isRolling ? newLines(cue, cues[at - 1]) : cue.lines) {
      const last = paragraphs.at(-1);
      const span = paragraphSeconds * (/[.!?。！？…]["'”]?$/.test(last?.texts.at(-1) ?? '') ? 1 : 2);
      if (last && last.speaker === speaker && Math.abs(cue.start - last.start) < span) last.texts.push(text);
      else paragraphs.push({ start: cue.start, speaker, texts: [text] });
    }
  }
  const text = paragraphs
    .map(({ start, speaker, texts }) => `[${clock(start)}] ${speaker ? `${speaker}: ` : ''}${texts.join(' ')}`)
    .join('\n\n');
  return { text, format: 'text' };
}

// Timing lines mark the cues, because real files both lack blank lines between cues and have them inside.
async function parseCues(source: string): Promise<Cue[]> {
  const lines = source.split('\n');
  const isVtt = /^\s*WEBVTT/.test(source);
  const cues: Cue[] = [];
  let isSpoken = false;
  let speaker: string | undefined;
  for (const [at, raw] of lines.entries()) {
    if (at % 1024 === 0) await yieldIfBusy();
    const line = raw.trim();
    const startsBlock = !lines[at - 1]?.trim();
    const [, start, end] = timing.exec(line) ?? [];
    const precedesTiming = timing.test(lines[at + 1]?.trim() ?? '');
    if (start && end) {
      cues.push({ start: seconds(start), end: seconds(end), lines: [] });
      isSpoken = true;
      speaker = undefined;
    } else if (/^-?\d+:[\d:.,]+\s*--?>|^\d+:\d+:\d+[.,]\d+( -+)?$/.test(line)) {
      throw unreadable(`Line ${at + 1} is not a valid cue timing. The file is damaged or cut short.`);
    } else if (isVtt && startsBlock && /^(NOTE|STYLE|REGION)(\s|$)/.test(line)) {
      isSpoken = false;
    } else if (precedesTiming && (isVtt ? lines[at - 1] === '' : /^\d+$/.test(line))) {
      // This is the next cue's name or number.
    } else if (isSpoken) {
      // The split gives text and voices in turn.
      for (const [place, part] of line
        .replace(/<br ?\/?>/gi, ' ')
        .split(voice)
        .entries()) {
        const text = plain(part);
        if (place % 2 === 1) speaker = text;
        else if (text) cues.at(-1)!.lines.push({ speaker, text });
      }
    } else if (line && !isVtt) {
      throw unreadable(`It is not a subtitle file: line ${at + 1} has text before any cue timing.`);
    }
  }
  return cues.filter((cue) => cue.lines.length > 0);
}

function plain(markup: string): string {
  const text = markup.replace(tags, '');
  const decoded = text.includes('&') ? DomUtils.textContent(parseDocument(text.replaceAll('<', '&lt;'))) : text;
  return decoded.replace(/\s+/g, ' ').trim();
}

// Automatic captions show each line again as the next one comes. Elsewhere, a repeated line was said twice.
function rolls(cues: Cue[]): boolean {
  const carried = cues.filter((cue, at) => {
    const added = newLines(cue, cues[at - 1]);
    return added.length > 0 && added[0] !== cue.lines[0];
  }).length;
  return carried >= Math.max(2, cues.length / 5);
}

/** What a cue adds to the one before, whose last lines it may repeat or lengthen. */
function newLines({ start, lines }: Cue, previous: Cue | undefined): Line[] {
  if (!previous || start - previous.end > 1) return lines;
  // A screen shows at most four lines.
  for (let count = Math.min(4, lines.length, previous.lines.length); count > 0; count--) {
    const shown = previous.lines.slice(-count);
    const repeats = shown.every(
      ({ speaker, text }, at) =>
        speaker === lines[at]!.speaker &&
        (text === lines[at]!.text || (at === count - 1 && lines[at]!.text.startsWith(`${text} `))),
    );
    if (!repeats) continue;
    const { speaker, text } = lines[count - 1]!;
    const rest = text.slice(shown.at(-1)!.text.length + 1);
    return [...(rest ? [{ speaker, text: rest }] : []), ...lines.slice(count)];
  }
  return lines;
}

const seconds = (stamp: string): number =>
  stamp.split(':').reduce((sum, part) => sum * 60 + Number(part.replace(',', '.')), 0);

const clock = (total: number): string =>
  [total / 3600, (total / 60) % 60, total % 60].map((part) => String(Math.floor(part)).padStart(2, '0')).join(':');
