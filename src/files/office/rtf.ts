// The text of an RTF file, with tracked changes accepted.

import { isDeepStrictEqual } from 'node:util';
import { yieldIfBusy } from '../../support/event-loop.js';
import type { Extracted } from '../extracted.js';
import { bulletFor, Counter, type Level } from './list-numbers.js';
import { fieldText } from './rtf-field.js';
import { olderLevel, outlineLevel, RtfHeader } from './rtf-header.js';
import { RtfTable } from './rtf-table.js';
import { bytesIn, type Control, type Group, groups, isControl, isGroup, parseRtf } from './rtf-tree.js';
import { formulaMarks } from './symbols.js';
import { type Block, bullet, isRaisedBy, type Look, MarkdownWriter, objectsNotice, Runs } from './writer.js';
import { deepest, tooDeep } from './xml-tree.js';

/** Formatting, which a group inherits, and which ends with the group. */
interface State {
  look: Look & { font?: number | undefined; deleted?: boolean; lifted?: boolean };
  place: {
    style?: number;
    heading?: number | undefined;
    list?: number;
    depth?: number;
    nesting?: number;
    older?: Level | undefined;
  };
  /** How many bytes follow a Unicode character, for readers that cannot show it. */
  standIn: number;
  /** The row being laid out belongs to a table inside a cell. */
  isNested?: boolean;
}

const leftOut =
  /^(fonttbl|colortbl|stylesheet|info|listtable|listoverridetable|revtbl|(header|footer)[lrf]?|nonshppict|object|fldinst|sp|shprslt|nonesttables|pn|xe|tc|annotation|a?ftn(sepc?|cn)|mmathPict|m\w+Pr|NeXTGraphic)$/;
const readThoughOptional = /^(shpinst|shppict|picprop|do|footnote|nesttableprops|ud|moMath(Para)?|listtext|pntext)$/;

// biome-ignore format: a table
const characters = new Map(Object.entries({
  line: '\n', page: '\n', column: '\n', tab: ' ', '~': ' ', _: '-', emspace: ' ', enspace: ' ', qmspace: ' ',
  emdash: '—', endash: '–', bullet: '•', lquote: '‘', rquote: '’', ldblquote: '“', rdblquote: '”',
  zwj: '\u200d', zwnj: '\u200c',
}));

const space: Control = { word: 'tab', value: undefined };

export async function readRtf(bytes: Buffer, onNotice: (message: string) => void): Promise<Extracted> {
  const root = await parseRtf(bytes);
  const notices = new Set<string>();
  const header = new RtfHeader(root, (message) => notices.add(message));
  const writer = new MarkdownWriter();
  const read = (group: Group) => new Story(header, writer).read(group, { look: {}, place: {}, standIn: 1 });
  const text = await writer.write(await read(root));
  const [info] = groups(root, 'info');
  const [stored] = [...groups(groups(groups(info, 'upr')[0], 'ud')[0], 'title'), ...groups(info, 'title')];
  const title = stored && plainText(await read(stored));
  for (const message of notices) onNotice(message);
  return { text, format: 'markdown', title: title || writer.title };
}

const plainText = (blocks: Block[]): string => blocks.map((block) => ('text' in block ? block.text : '')).join(' ');

/** One flow of text: the body, a note or a text box. */
class Story {
  private readonly blocks: Block[] = [];
  /** The open tables, from the outermost. */
  private readonly tables: RtfTable[] = [];
  private readonly runs = new Runs();
  private textBoxes: Block[][] = [];
  private label: string | undefined;
  private skipped = 0;
  private older: { level: Level; counter: Counter } | undefined;

  constructor(
    private readonly header: RtfHeader,
    private readonly writer: MarkdownWriter,
  ) {}

  async read(group: Group, outer: State): Promise<Block[]> {
    const { place } = await this.group(group, outer);
    this.endParagraph(place, 0, true);
    return this.blocks;
  }

  private async group({ items }: Group, outer: State): Promise<State> {
    const state = { ...outer, look: { ...outer.look }, place: { ...outer.place } };
    for (const [at, item] of items.entries()) {
      if (at % 256 === 0) await yieldIfBusy();
      if (typeof item === 'string') {
        const bytes = item.slice(this.skipped);
        this.skipped = Math.max(0, this.skipped - item.length);
        this.add(this.header.decode(bytes, state.look.font ?? this.header.defaultFont), state);
      } else if (isGroup(item)) await this.inner(item, state);
      else if (this.skipped > 0 && characters.has(item.word)) this.skipped--;
      else this.control(item, state);
    }
    this.skipped = 0;
    return state;
  }

  private async inner(group: Group, state: State): Promise<void> {
    const { name, optional } = group;
    this.skipped = 0;
    if (name === 'pn') state.place.older = olderLevel(group);
    if (name === 'object') this.header.onNotice(objectsNotice);
    // A picture's description and the text of WordArt are stored as properties of a shape.
    if (name === 'sp' && /^(wzDescription|gtextUNICODE)$/.test(bytesIn(groups(group, 'sn')[0]).trim()))
      for (const value of groups(group, 'sv'))
        await this.group({ ...value, items: [space, ...value.items, space] }, state);
    if (leftOut.test(name) || (optional && !readThoughOptional.test(name))) return;
    const apart = () =>
      new Story(this.header, this.writer).read(group, {
        ...state,
        place: {},
        look: { ...state.look, raised: false, lifted: false },
      });
    if (/^(listtext|pntext)$/.test(name)) this.label = plainText(await apart());
    else if (name === 'footnote') {
      if (!state.look.hidden && !state.look.deleted) this.runs.add(this.writer.note(await apart()));
    } else if (/^(shptxt|dptxbxtext)$/.test(name)) this.textBoxes.push(await apart());
    else if (name === 'upr') for (const unicode of groups(group, 'ud')) await this.group(unicode, state);
    else {
      if (name === 'field' && !holdsText(group)) {
        const decode = (bytes: string): string => this.header.decode(bytes, state.look.font ?? this.header.defaultFont);
        this.add(fieldText(group, decode), state);
      }
      const hasText = name.startsWith('m') && holdsText(group);
      const [before, after] = (hasText && formulaMarks.get(name.slice(1))) || ['', ''];
      this.add(before, state);
      await this.group(group, state);
      this.add(after, state);
    }
  }

  private add(text: string, { look }: State): void {
    if (!look.deleted) this.runs.add(text, look.lifted ? { ...look, raised: true } : look);
  }

  private control(control: Control, state: State): void {
    const { word, value = 1 } = control;
    const { look, place } = state;
    const inner = Math.max(2, place.nesting ?? 0);
    this.skipped = 0;
    if (characters.has(word)) this.add(characters.get(word)!, state);
    else if (word === 'u') {
      this.add(
        value > 0xffff && value <= 0x10ffff
          ? String.fromCodePoint(value)
          : this.header.character(value & 0xffff, look.font),
        state,
      );
      this.skipped = state.standIn;
    } else if (word === 'uc') state.standIn = Math.max(0, value);
    else if (word === 'plain') state.look = {};
    else if (word === 'f') look.font = value;
    else if (word === 'v') look.hidden = value !== 0;
    else if (word === 'deleted') look.deleted = value !== 0;
    else if (word === 'strike' || word === 'striked') look.struck = value !== 0;
    else if (/^(super|sub|nosupersub)$/.test(word)) look.raised = word === 'super' && value !== 0;
    else if (word === 'up') look.lifted = isRaisedBy(control.value ?? 6);
    else if (word === 'pard') state.place = {};
    else if (word === 's') place.style = value;
    else if (word === 'outlinelevel') place.heading = outlineLevel(value);
    else if (word === 'ls') place.list = value;
    else if (word === 'ilvl') place.depth = value;
    else if (word === 'intbl') place.nesting ||= 1;
    else if (word === 'itap') place.nesting = Math.max(0, value);
    else if (word === 'par' || word === 'sect') {
      if (look.deleted || (look.hidden && this.runs.isEmpty)) this.label = undefined;
      else this.endParagraph(place, place.nesting || (this.tables[0]?.isInRow ? 1 : 0));
    } else if (word === 'cell' || word === 'nestcell') {
      const nesting = word === 'cell' ? 1 : inner;
      this.endParagraph(place, nesting);
      this.table(nesting).endCell();
    } else if (word === 'row') this.table(1).endRow();
    else if (word === 'nestrow') this.table(inner).endRow();
    else if (/^(trowd|trleft|clvmrg|cellx)$/.test(word)) this.table(state.isNested ? inner : 1).define(control);
    else if (word === 'nesttableprops') state.isNested = true;
  }

  // An older list lasts as long as paragraphs are numbered alike.
  private countOlder(level: Level | undefined): string | undefined {
    if (!isDeepStrictEqual(level, this.older?.level)) this.older = level && { level, counter: new Counter() };
    return this.older?.counter.next([level], 0, () => {});
  }

  private table(nesting: number): RtfTable {
    if (nesting > deepest / 4) throw tooDeep();
    while (this.tables.length < nesting) this.tables.push(new RtfTable(this.writer));
    return this.tables[nesting - 1]!;
  }

  private endParagraph(place: State['place'], nesting: number, isLast = false): void {
    const blocksAt = (level: number): Block[] => (level === 0 ? this.blocks : this.table(level).blocks);
    for (let level = this.tables.length; level > nesting; level--)
      blocksAt(level - 1).push(...this.table(level).take());
    const text = this.runs.take();
    const { depth = 0, heading = this.header.heading(place.style ?? 0) } = place;
    // The label that the writer showed is the surest, but not all writers store it.
    const counted = isLast && !text ? undefined : (this.header.next(place.list, depth) ?? this.countOlder(place.older));
    const shown = this.label || counted;
    const label = shown && (counted === bullet || /^(o|[^\p{L}\p{N}]+)$/u.test(shown)) ? bulletFor(shown) : shown;
    this.writer.spend(label?.length ?? 0);
    if (text) blocksAt(nesting).push({ text, heading, depth, label: heading && label === bullet ? undefined : label });
    for (const block of this.textBoxes.flat()) blocksAt(nesting).push(block);
    [this.label, this.textBoxes] = [undefined, []];
  }
}

const holdsText = ({ name, items }: Group): boolean =>
  !leftOut.test(name) &&
  items.some((item) => (isGroup(item) ? holdsText(item) : !isControl(item) || item.word === 'u'));
