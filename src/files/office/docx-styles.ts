// The styles and the list definitions of a DOCX file.

import { Counter, deepestLevel, type Level, unknownFormat } from './list-numbers.js';
import { isRaisedBy, type Look } from './writer.js';
import { child, deepest, descendants, elements, integer, type XmlElement } from './xml-tree.js';

export interface Style extends Look {
  font?: string;
  /** From 1. Body text has 0. */
  heading?: number;
  list?: string;
  depth?: number;
  /** The style that names the list. */
  listedBy?: string;
}

export const valueIn = (parent: XmlElement | undefined, name: string): string | undefined =>
  child(parent, name)?.attributes.val;

export function isOn(parent: XmlElement | undefined, name: string): boolean | undefined {
  const flag = child(parent, name);
  return flag && !/^(0|false|off)$/.test(flag.attributes.val ?? '');
}

const defined = (style: { [Key in keyof Style]?: Style[Key] | undefined }): Style =>
  Object.fromEntries(Object.entries(style).filter(([, value]) => value !== undefined));

function ownLook(properties: XmlElement | undefined): Style {
  if (!properties) return {};
  const position = valueIn(properties, 'w:vertAlign');
  const offset = integer(valueIn(properties, 'w:position')) ?? 0;
  return defined({
    hidden: isOn(properties, 'w:vanish'),
    struck: isOn(properties, 'w:dstrike') || isOn(properties, 'w:strike'),
    raised: isRaisedBy(offset) || (position === undefined ? undefined : position === 'superscript'),
    font: child(properties, 'w:rFonts')?.attributes.ascii,
  });
}

function ownPlace(properties: XmlElement | undefined): Style {
  const outline = integer(valueIn(properties, 'w:outlineLvl'));
  const numbering = child(properties, 'w:numPr');
  return defined({
    heading: outline === undefined ? undefined : outline >= 0 && outline < 9 ? outline + 1 : 0,
    list: valueIn(numbering, 'w:numId'),
    depth: integer(valueIn(numbering, 'w:ilvl')),
  });
}

/** Word stores the English name of a built-in style, but other writers store the one that the user saw. */
export function headingLevel(name: string): number | undefined {
  if (/^title$/i.test(name)) return 1;
  const pattern =
    /^(?:heading|[üu]?berschrift|titre|t[íi]?tulo|titolo|kop|rubrik|overskrift|otsikko|nag[łl]?[óo]?wek|nadpis|заголовок|見出し|标题|標題|제목) ?([1-9])$/i;
  return integer(pattern.exec(name)?.[1]);
}

const byAttribute = (list: XmlElement[], name: string): Map<string | undefined, XmlElement> =>
  new Map(list.filter(({ attributes }) => attributes[name]).map((element) => [element.attributes[name], element]));

export class Styles {
  private readonly elements: Map<string | undefined, XmlElement>;
  private readonly resolved = new Map<string, Style>();
  private readonly normal: string | undefined;

  constructor(root: XmlElement | undefined) {
    const styles = elements(root, 'w:style');
    this.elements = byAttribute(styles, 'styleId');
    this.normal = styles.find(
      ({ attributes }) => attributes.type === 'paragraph' && /^(1|true|on)$/.test(attributes.default ?? ''),
    )?.attributes.styleId;
  }

  named(id: string | undefined, depth = 0): Style {
    if (id === undefined || depth > deepest) return {};
    const known = this.resolved.get(id);
    if (known) return known;
    const element = this.elements.get(id);
    const place = ownPlace(child(element, 'w:pPr'));
    const name = valueIn(element, 'w:name') ?? id;
    const style = {
      ...this.named(valueIn(element, 'w:basedOn'), depth + 1),
      ...ownLook(child(element, 'w:rPr')),
      ...(/^subtitle$/i.test(name) && { heading: 0 }),
      ...place,
      ...defined({ heading: headingLevel(name), listedBy: place.list && id }),
    };
    this.resolved.set(id, style);
    return style;
  }

  ofParagraph(properties: XmlElement | undefined): Style {
    const own = ownPlace(properties);
    const style = { ...this.named(valueIn(properties, 'w:pStyle') ?? this.normal), ...own };
    if (own.depth !== undefined) delete style.listedBy;
    return style;
  }

  ofRun(properties: XmlElement | undefined, paragraph: Style): Style {
    return properties
      ? { ...paragraph, ...this.named(valueIn(properties, 'w:rStyle')), ...ownLook(properties) }
      : paragraph;
  }
}

interface List {
  levels: (Level & { style: string | undefined })[];
  counter: Counter;
  /** The numbers at which levels start again, when this list first uses them. */
  restarts: Map<number, number>;
}

export class Numbering {
  private readonly instances: Map<string | undefined, XmlElement>;
  private readonly definitions: Map<string | undefined, XmlElement>;
  private readonly lists = new Map<string, List | undefined>();
  // Lists that share a definition go on with one count.
  private readonly counters = new Map<XmlElement, Counter>();

  constructor(
    root: XmlElement | undefined,
    private readonly styles: Styles,
    private readonly onNotice: (message: string) => void,
  ) {
    this.instances = byAttribute(elements(root, 'w:num'), 'numId');
    this.definitions = byAttribute(elements(root, 'w:abstractNum'), 'abstractNumId');
  }

  /** Counts a paragraph, if it is in a list. */
  next({ list: id, depth: given, listedBy }: Style): { label: string; depth: number } | undefined {
    if (id === undefined || id === '0') return undefined;
    if (!this.lists.has(id)) this.lists.set(id, this.list(id));
    const list = this.lists.get(id);
    if (!list) return undefined;
    const linked = listedBy ? list.levels.findIndex((level) => level?.style === listedBy) : -1;
    const depth = linked === -1 ? (given ?? 0) : linked;
    const restart = list.restarts.get(depth);
    list.restarts.delete(depth);
    const onUnknown = (format: string): void => this.onNotice(unknownFormat(format));
    return { label: list.counter.next(list.levels, depth, onUnknown, restart), depth };
  }

  private list(id: string): List | undefined {
    const definitionOf = (list: string | undefined): XmlElement | undefined =>
      this.definitions.get(valueIn(this.instances.get(list), 'w:abstractNumId'));
    const own = definitionOf(id);
    const definition = definitionOf(this.styles.named(valueIn(own, 'w:numStyleLink')).list) ?? own;
    if (!definition) return undefined;
    const counter = this.counters.get(definition) ?? new Counter();
    this.counters.set(definition, counter);
    const list: List = { levels: [], counter, restarts: new Map() };
    for (const entry of [...elements(definition, 'w:lvl'), ...elements(this.instances.get(id), 'w:lvlOverride')]) {
      const depth = integer(entry.attributes.ilvl) ?? 0;
      if (depth < 0 || depth > deepestLevel) continue;
      const level = entry.name === 'w:lvl' ? entry : child(entry, 'w:lvl');
      if (level) list.levels[depth] = levelOf(level, list.levels[depth]);
      const start = integer(valueIn(entry, 'w:startOverride'));
      if (start === undefined || !list.levels[depth]) continue;
      list.levels[depth].start = start;
      list.restarts.set(depth, start);
    }
    return list;
  }
}

function levelOf(element: XmlElement, base: Level | undefined): List['levels'][number] {
  // A custom format comes first, and a standard one follows for older readers.
  const format = descendants(element, 'w:numFmt').at(-1)?.attributes.val ?? base?.format ?? 'decimal';
  return {
    start: integer(valueIn(element, 'w:start')) ?? base?.start ?? (/^(decimal(Zero)?|ordinal)$/.test(format) ? 0 : 1),
    format,
    text: valueIn(element, 'w:lvlText') ?? base?.text ?? '',
    restartedBy: integer(valueIn(element, 'w:lvlRestart')),
    legal: isOn(element, 'w:isLgl'),
    style: valueIn(element, 'w:pStyle'),
  };
}
