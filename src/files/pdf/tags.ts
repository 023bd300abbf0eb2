// Word, browsers and other programs tag the headings of a PDF for screen readers.
import type { TextItem } from './pieces.js';

interface Tag {
  role?: string;
  id?: string;
  children?: Tag[];
}

interface Mark {
  type: string;
  id?: string | null;
}

/** The text items of a page. Those that are tagged as one heading get the same number. */
export function withHeadingTags(items: (TextItem | Mark)[], tree: Tag | null): TextItem[] {
  const headings = new Map<Mark['id'], number | undefined>();
  const tags: [Tag, number | undefined][] = tree ? [[tree, undefined]] : [];
  for (const [at, [{ role = '', id, children = [] }, outer]] of tags.entries()) {
    const heading = outer ?? (/^(?:H\d?|Title)$/.test(role) ? at : undefined);
    if (id) headings.set(id, heading);
    for (const child of children) tags.push([child, heading]);
  }
  const open: (number | undefined)[] = [];
  return items.flatMap((item) => {
    if ('str' in item) return { ...item, headingTag: open.at(-1) };
    if (item.type === 'endMarkedContent') open.pop();
    else open.push(headings.get(item.id) ?? open.at(-1));
    return [];
  });
}
