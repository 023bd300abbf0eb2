// HTML to Markdown that keeps headings, lists, tables and code, and nothing that is not content.

import { DomUtils, parseDocument } from 'htmlparser2';
import { limits } from '../support/limits.js';
import { asFence, asProse, squeeze } from './as-markdown.js';
import type { Extracted } from './extracted.js';
import { formulaText, type MathElement } from './mathml.js';
import { Counter } from './office/list-numbers.js';
import { tooLarge } from './problem.js';
import { raisedMark } from './superscript.js';

type Node = ReturnType<typeof parseDocument>['children'][number];
type Element = NonNullable<ReturnType<typeof DomUtils.findOne>>;

const names = (list: string): Set<string> => new Set(list.split(' '));
const neverContent = names('script style noscript template title nav svg canvas iframe object select dialog');
const navigationRoles = names('navigation banner contentinfo search menu menubar');
const navigationClass = /(^|\s)(nav(bar|header|footer|igation)?|breadcrumbs?|toc|headerlink|id_link|skip-link)(\s|$)/i;
const hidingStyle = /(^|;)\s*(display\s*:\s*none|visibility\s*:\s*(hidden|collapse))\s*(;|!|$)/i;
const blockTags = names(
  'address article aside blockquote body caption center dd details div dl dt fieldset figcaption figure footer form header hr html legend li main p section summary tbody td tfoot th thead tr',
);
// The title of a call-out box is no heading: the text after the box is not under it.
const calloutClass = /(^|\s)(note|tip|warning|caution|important|admonition|callout|sidebar)(\s|$)/i;
// Past this depth, usually from tags that are never closed, only the text is kept.
const deepest = 200;

const isElement = (node: Node): node is Element => 'attribs' in node;

export function readHtml(html: string): Extracted {
  if (html.length > limits.markupBytes) throw tooLarge('The HTML', limits.markupBytes);
  const { children } = parseDocument(html);
  const mains = DomUtils.findAll(
    (element) => (element.name === 'main' || element.attribs.role === 'main') && !isSkipped(element),
    children,
  );
  const blocks = toBlocks(mains.length === 1 ? mains : children, 0, false);
  const title = DomUtils.findOne(
    (element) => element.name === 'title' && (element.parent as Element)?.name !== 'svg',
    children,
  );
  const heading = blocks.find((block) => block.startsWith('# '))?.slice(2);
  return { text: blocks.join('\n\n'), format: 'markdown', title: (title && squeeze(allText([title]))) || heading };
}

function isSkipped(element: Element): boolean {
  const { name, attribs } = element;
  if (name === 'html' || name === 'body') return false;
  return (
    neverContent.has(name) ||
    navigationRoles.has(attribs.role ?? '') ||
    // A button that opens an accordion or a tab is that part's title.
    (name === 'button' &&
      !('aria-expanded' in attribs) &&
      !/^(h[1-6]|dt|summary)$/.test((element.parent as Element | null)?.name ?? '')) ||
    (navigationClass.test(attribs.class ?? '') && !holdsProse(element)) ||
    ((('hidden' in attribs && attribs.hidden !== 'until-found') || hidingStyle.test(attribs.style ?? '')) &&
      attribs.role !== 'tabpanel') ||
    attribs['aria-hidden'] === 'true'
  );
}

// A class may only say that the content has navigation beside it.
const holdsProse = ({ children }: Element): boolean =>
  DomUtils.findOne(
    ({ name, children: inner }) =>
      name === 'p' && inner.some((node) => node.type === 'text' && node.data.trim().length > 30),
    children,
  ) !== null;

/** Gathers running text into paragraphs, between the blocks that interrupt it. */
function toBlocks(nodes: Node[], startDepth: number, startsInArticle: boolean): string[] {
  const blocks: string[] = [];
  let running = '';
  const add = (made: string | string[] = []): void => {
    const paragraph = running.split('\n').map(squeeze).filter(Boolean).map(asProse).join('\n');
    running = '';
    for (const block of [paragraph, made].flat()) if (block) blocks.push(block);
  };
  const visit = (node: Node, depth: number, inArticle: boolean): void => {
    if (node.type === 'text') running += node.data.replace(/\s+/g, ' ');
    if (!isElement(node) || isSkipped(node)) return;
    const { name, children } = node;
    const inner = (): string[] => toBlocks(children, depth + 1, inArticle);
    if (depth > deepest) running += ` ${squeeze(allText(children, ' '))} `;
    else if (name === 'br') running += '\n';
    else if (name === 'img') running += node.attribs.alt ? ` ${squeeze(node.attribs.alt)} ` : '';
    else if (name === 'del' || name === 's' || name === 'strike') running += struck(inner());
    else if (/^(\w+:)?math$/.test(name)) running += ` ${squeeze(formulaText(toMath(node, depth)))} `;
    else if (name === 'input') running += checkbox(node);
    else if (/^h[1-6]$/.test(name)) add(heading(Number(name[1]), inner()));
    else if (name === 'aside' || (name === 'div' && calloutClass.test(node.attribs.class ?? '')))
      add(inner().map((block) => block.replace(/^#+ /, '')));
    else if (name === 'dl') add(definitions(node, depth, inArticle));
    else if (name === 'pre') add(asFence(allText(children)));
    else if (name === 'ul' || name === 'ol') add(list(node, depth, inArticle));
    else if (name === 'table' && isDataTable(node)) add(table(node, depth));
    // Outside an article, a header or footer belongs to the site, though the page's own heading may stand in it.
    else if (!inArticle && (name === 'header' || name === 'footer'))
      add(inner().filter((block) => name === 'header' && block.startsWith('# ')));
    else {
      const isBlock = blockTags.has(name) || name === 'table';
      if (isBlock) add();
      if (name === 'sup' || isBareNoteMark(node)) running += raisedMark(allText(children));
      const opensArticle = ['article', 'main', 'section', 'blockquote'].includes(name) || node.attribs.role === 'main';
      for (const child of children) visit(child, depth + 1, inArticle || opensArticle);
      if (isBlock) add();
    }
  };
  for (const node of nodes) visit(node, startDepth, startsInArticle);
  add();
  return blocks;
}

const oneLine = (blocks: string[]): string =>
  squeeze(blocks.join(' ').replace(/^(`{3,}$|#{1,6} |\\(?=[#`~<=-]))/gm, ''));

// Unmarked, an old price would run into the new one, and pass for true.
const struck = (blocks: string[]): string => (blocks.length === 0 ? '' : ` ~~${oneLine(blocks)}~~ `);

// One that is not in running text only works a menu.
function checkbox({ attribs, parent }: Element): string {
  if (attribs.type !== 'checkbox' || !/^(p|li|td)$/.test((parent as Element | null)?.name ?? '')) return '';
  return 'checked' in attribs ? ' [x] ' : ' [ ] ';
}

function heading(level: number, blocks: string[]): string {
  const text = oneLine(blocks);
  return text && `${'#'.repeat(level)} ${text}`;
}

const toMath = ({ name, children }: Element, depth: number): MathElement => ({
  name,
  children: children.map((node) => (isElement(node) && depth < deepest ? toMath(node, depth + 1) : allText([node]))),
});

// A book's style sheet raises the mark of a note, which would otherwise join the number before it.
const isBareNoteMark = ({ attribs, children, parent }: Element): boolean =>
  /\bnoteref\b/.test(`${attribs['epub:type']} ${attribs.role}`) &&
  (parent as Element | null)?.name !== 'sup' &&
  !DomUtils.findOne(({ name }) => name === 'sup', children);

const listFormats = new Map(
  Object.entries({ a: 'lowerLetterSequence', A: 'upperLetterSequence', i: 'lowerRoman', I: 'upperRoman' }),
);

// Markdown has only bullets and plain numbers, so a letter or a Roman numeral follows a bullet.
function numberMarker(number: number, type = ''): string {
  const format = listFormats.get(type);
  if (!format || !Number.isSafeInteger(number)) return `${number}. `;
  return `- ${new Counter().next([{ start: number, format, text: '%1.' }], 0, () => {})} `;
}

function list({ name, children, attribs }: Element, depth: number, inArticle: boolean): string {
  const integer = (value = ''): number | undefined => (/^\s*-?\d/.test(value) ? Number.parseInt(value, 10) : undefined);
  const isItem = (node: Node): node is Element =>
    isElement(node) &&
    !isSkipped(node) &&
    (node.name === 'li' ||
      node.children.some((child) => isElement(child) && child.name === 'li' && !/^[ou]l$/.test(node.name)));
  const step = 'reversed' in attribs ? -1 : 1;
  let next = integer(attribs.start) ?? (step < 0 ? children.filter(isItem).length : 1);
  const lines: string[] = [];
  let indent = '';
  for (const child of children) {
    const text = toBlocks([child], depth + 1, inArticle).join('\n');
    // Whatever stands between items, such as a sublist, takes no number and belongs to the item above.
    let marker = indent;
    if (isItem(child)) {
      const number = integer(child.attribs.value) ?? next;
      next = number + step;
      marker = name === 'ol' ? numberMarker(number, attribs.type) : '- ';
    }
    if (!text) continue;
    indent = ' '.repeat(marker.startsWith('- ') ? 2 : marker.length);
    lines.push(marker + text.replaceAll('\n', `\n${indent}`));
  }
  return lines.join('\n');
}

// A term shares a paragraph with the start of its definition, so that no chunk ends between them.
function definitions({ children }: Element, depth: number, inArticle: boolean): string[] {
  const blocks: string[] = [];
  let followsTerm = false;
  for (const child of children) {
    const [first, ...rest] = toBlocks([child], depth + 1, inArticle);
    if (first === undefined) continue;
    blocks.push(followsTerm ? `${blocks.pop()}\n${first}` : first);
    for (const block of rest) blocks.push(block);
    followsTerm = isElement(child) && child.name === 'dt';
  }
  return blocks;
}

const childrenNamed = (parent: Element, ...wanted: string[]): Element[] =>
  parent.children.filter(isElement).filter((child) => wanted.includes(child.name) && !isSkipped(child));

const rowsOf = (element: Element): Element[] =>
  childrenNamed(element, 'tr', 'thead', 'tbody', 'tfoot').flatMap((child) =>
    child.name === 'tr' ? child : childrenNamed(child, 'tr'),
  );

// A table that only lays out a page, or has text outside its cells, is read as ordinary blocks.
function isDataTable(element: Element): boolean {
  const cells = rowsOf(element).map((row) => childrenNamed(row, 'td', 'th'));
  if (cells.length < 2 || cells.every((row) => row.length < 2)) return false;
  if (DomUtils.findOne(({ name }) => /^(table|h[1-3])$/.test(name), element.children)) return false;
  const visible = (nodes: Node[]): number => allText(nodes).replace(/\s/g, '').length;
  return visible([...cells.flat(), ...childrenNamed(element, 'caption')]) === visible([element]);
}

function table(element: Element, depth: number): string[] {
  const textOf = (cell: Element): string => oneLine(toBlocks(cell.children, depth + 1, true)).replaceAll('|', '\\|');
  const span = (value: string | undefined): number => Math.min(50, Math.max(1, Number.parseInt(value ?? '', 10) || 1));
  // For each column, how many more rows a cell above still covers.
  const covered: number[] = [];
  const rows = rowsOf(element).map((row) => {
    const texts: string[] = [];
    for (const cell of childrenNamed(row, 'td', 'th')) {
      while ((covered[texts.length] ?? 0) > 0) texts.push('');
      for (let at = 0; at < span(cell.attribs.colspan); at++)
        covered[texts.push(at === 0 ? textOf(cell) : '') - 1] = span(cell.attribs.rowspan);
    }
    for (const column of covered.keys()) covered[column]!--;
    return texts;
  });
  const width = rows.reduce((widest, row) => Math.max(widest, row.length), 0);
  const [first, ...body] = rows.filter((row) => row.some(Boolean));
  if (!first) return [];
  const lines = [Array.from({ length: width }, (_, at) => first[at] ?? ''), Array(width).fill('---'), ...body];
  return [...childrenNamed(element, 'caption').map(textOf), lines.map((row) => `| ${row.join(' | ')} |`).join('\n')];
}

/** Without recursion, so that no depth can overflow the stack. */
function allText(nodes: Node[], separator = ''): string {
  const parts: string[] = [];
  const stack = nodes.toReversed();
  for (let node = stack.pop(); node; node = stack.pop()) {
    if (node.type === 'text') parts.push(node.data);
    else if (isElement(node) && node.name === 'br') parts.push('\n');
    else if (isElement(node) && (node.name === 'title' || !isSkipped(node))) {
      if (/^(div|p|li|tr)$/.test(node.name) && parts.length > 0 && !parts.at(-1)!.endsWith('\n')) parts.push('\n');
      for (const child of node.children.toReversed()) stack.push(child);
    }
  }
  return parts.join(separator);
}
