import { expect, test } from 'vitest';
import { loadDirectory, loadFile } from '../../../src/files/index.js';
import { folderWith } from '../../support/commands.js';
import { failure, useDatabase } from '../../support/rag.js';

const context = useDatabase();
const file = (name: string, text = 'bytes') => ({ name, bytes: Buffer.from(text) });

test('a reader serves its extension in any case, and its pages and notices come through', async () => {
  const folder = folderWith({ 'scan.PNG': 'receipt', 'broken.png': '', 'note.md': 'A note.', 'movie.mp4': 'x' });
  const png = ({ bytes, onNotice }) => {
    if (bytes.length === 0) throw new Error('no pixels');
    onNotice('The image is blurred.');
    return `First page.\r\n\n\f# Total\n\nThe ${Buffer.from(bytes)} says 12.`;
  };
  const source = loadDirectory(folder, { readers: { '.png': png }, onProblem() {} });
  const docs = context.collection({});
  expect(await docs.sync(source)).toMatchObject({ added: 2 });
  expect(await docs.search('receipt')).toMatchObject([{ documentId: 'scan.PNG', page: 2, headings: ['Total'] }]);
  expect(source.problems).toEqual([
    { path: 'broken.png', kind: 'failed', message: 'The reader for .png failed: no pixels' },
    { path: 'movie.mp4', kind: 'skipped', message: 'Its type is not supported.' },
    { path: 'scan.PNG', kind: 'notice', message: 'The image is blurred.' },
  ]);
});

test('a reader can take over only where the built-in one fails', async () => {
  const either = ({ readBuiltIn }) => readBuiltIn().catch(({ code }) => code);
  const read = async (name, text) =>
    (await loadFile(file(name, text), { readers: { pdf: either, csv: either, x: either } })).map(({ id, text }) => [
      id,
      text,
    ]);
  expect(await read('a.pdf', 'not a PDF')).toEqual([['a.pdf', 'FILE_UNREADABLE']]);
  expect(await read('a.x', '')).toEqual([['a.x', 'FILE_UNSUPPORTED']]);
  expect(await read('a.csv', 'id,text\n7,one\n8,two')).toEqual([
    ['a.csv#7', 'one'],
    ['a.csv#8', 'two'],
  ]);
});

test('the longest extension wins, and HTML is converted', async () => {
  const readers = {
    gz: () => 'short',
    'tar.gz': () => ({ text: '<h1>Long</h1><p>Body</p>', format: 'html' as const, metadata: { n: 1 } }),
  };
  expect(await loadFile(file('a.tar.gz'), { readers })).toEqual([
    { id: 'a.tar.gz', title: 'Long', text: '# Long\n\nBody', format: 'markdown', metadata: { n: 1 } },
  ]);
});

test('a wrong option or result is named', async () => {
  for (const readers of [{ png: 'ocr' }, { '*.png': () => '' }, []])
    await failure(loadFile(file('a.png'), { readers } as never), 'INVALID_ARGUMENT', /readers/);
  for (const result of [undefined, { content: 'a' }, { text: 'a', format: 'rtf' }, [{ text: 'a' }, { text: 'b' }]])
    await failure(
      loadFile(file('a.png'), { readers: { png: () => result as never } }),
      'INVALID_ARGUMENT',
      /reader for png/,
    );
});
