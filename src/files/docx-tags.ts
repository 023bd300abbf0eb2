// mammoth drops the text inside tags that it does not know: simple fields, ruby, runs of another direction, formulas.
// So each is renamed to one whose children it reads, or to one that it passes over.

const read = 'w:smartTag';
const passedOver = 'w:del';

/** What stands before and after a part of a formula, so that a half does not become 12. */
const marks: Record<string, [string, string]> = {
  'm:num': ['(', ')/'],
  'm:den': ['(', ')'],
  'm:sup': ['^(', ')'],
  'm:sub': ['_(', ')'],
  'm:rad': ['&#x221A;(', ')'],
  'm:deg': ['degree ', ' of '],
  'm:d': ['(', ')'],
  'm:mr': ['', '; '],
  'm:e': ['', ' '],
};

const tags = /<(\/?)(m:\w+|w:(?:fldSimple|dir|bdo|ruby|rubyBase|rubyPr|rt))(?=[\s/>])([^<>]*)>/g;

function rename(_tag: string, slash: string, name: string, rest: string): string {
  if (name === 'm:r' || name === 'm:t') return `<${slash}w${name.slice(1)}${rest}>`;
  const renamed = `<${slash}${/Pr$|^w:rt$/.test(name) ? passedOver : read}${rest}>`;
  const mark = rest.endsWith('/') ? '' : marks[name]?.[slash ? 1 : 0];
  const run = mark ? `<w:r><w:t>${mark}</w:t></w:r>` : '';
  return slash ? run + renamed : renamed + run;
}

/** Read as Latin-1, which leaves every other byte as it was. */
export function withReadableTags(xml: Buffer): Buffer {
  const text = xml.toString('latin1');
  return text.includes('xmlns:w=') ? Buffer.from(text.replace(tags, rename), 'latin1') : xml;
}
