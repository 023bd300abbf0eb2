// What a query matches, and what is marked in a hit.
import { sql } from 'drizzle-orm';
import fc from 'fast-check';
import { beforeAll, describe, expect, test } from 'vitest';
import { type Collection, createRag, hashEmbedder } from '../../../src/index.js';
import { chunksOf, key, library, marked, words } from '../../support/library.js';
import { ids, noServer, useDatabase } from '../../support/rag.js';
import { appRole } from '../../support/roles.js';
import { seededRandom } from '../../support/synthetic.js';
import { misspell } from '../../support/typos.js';

const context = useDatabase();
const books = library(60);
const modes = ['keyword', 'vector', 'hybrid'] as const;
let docs: Collection;
beforeAll(async () => {
  docs = context.collection({ embedder: hashEmbedder({ dimensions: 32 }) });
  await docs.upsert(books);
});

/** A collection in which each text is a document, and its own id. */
async function holding(...texts: string[]) {
  const own = context.collection({});
  await own.upsert(texts.map((text) => ({ id: text, chunks: [{ text }] })));
  return Object.assign(async (query: string, options = {}) => ids(await own.search(query, options)), { own });
}

const word = fc.constantFrom(...words.slice(0, 7));

describe("syntax: 'web'", () => {
  const web = { syntax: 'web' } as const;

  test.each(modes)('phrases, exclusions and match agree with a plain reading in %s mode', async (mode) => {
    const phrase = fc.array(word, { minLength: 1, maxLength: 2 }).map((some) => some.join(' '));
    const parts = fc.record({
      loose: fc.array(word, { minLength: 1, maxLength: 2 }),
      phrases: fc.array(phrase, { maxLength: 2 }),
      excluded: fc.array(phrase, { maxLength: 2 }),
      match: fc.constantFrom('any', 'all'),
    });
    const property = fc.asyncProperty(parts, async ({ loose, phrases, excluded, match }) => {
      const query = [
        ...phrases.map((one) => `"${one}"`),
        ...excluded.map((one) => (one.includes(' ') ? `-"${one}"` : `-${one}`)),
        ...loose,
      ].join(' ');
      const allowed = chunksOf(books).filter(({ has }) => phrases.every(has) && !excluded.some(has));
      const sought = [...loose, ...phrases.flatMap((one) => one.split(' '))];
      const matching = allowed.filter(({ has }) => sought[match === 'all' ? 'every' : 'some'](has));
      const found = (await docs.search(query, { ...web, mode, match, limit: 1000 })).map(key).sort();
      const keys = (chunks: typeof allowed) => chunks.map((chunk) => chunk.key).sort();
      if (mode !== 'hybrid') expect(found, query).toEqual(keys(mode === 'keyword' ? matching : allowed));
      expect(keys(allowed), query).toEqual(expect.arrayContaining(found));
      expect(found, query).toEqual(expect.arrayContaining(keys(matching)));
    });
    await fc.assert(property, { seed: 1, numRuns: 50 });
  });

  test('no input is a syntax error', async () => {
    const piece = fc.oneof(
      fc.constantFrom(
        ...'"""--  \'\\&|!():*<>%_“”\n\0\ud800',
        '<->',
        ':*',
        'OR',
        'the',
        'otter',
        'wal',
        '東京',
        '😀',
        'a.b',
        'x'.repeat(3000),
      ),
      fc.string({ unit: 'binary', maxLength: 3 }),
    );
    const options = fc.record({
      mode: fc.constantFrom(...modes),
      syntax: fc.constantFrom('web', 'web', 'plain'),
      match: fc.constantFrom('any', 'all'),
      prefix: fc.boolean(),
      typos: fc.boolean(),
    });
    const property = fc.asyncProperty(fc.array(piece, { maxLength: 9 }), options, async (pieces, chosen) => {
      const page = await docs.searchDocuments(pieces.join(''), { ...chosen, highlight: true, limit: 2 });
      expect(page.documents).toHaveLength(Math.min(2, page.total));
    });
    await fc.assert(property, { seed: 2, numRuns: 150 });
  });

  test('a phrase keeps its order, and the room of its stop words', async () => {
    const find = await holding('state of the art', 'the art of state', 'state art', 'state funds for modern art');
    expect(await find('"state of the art"', web)).toEqual(['state of the art']);
    expect(await find('“state art”', web)).toEqual(['state art']);
  });

  test.each([
    'call getUserById first',
    'the user_id column',
    'upgrade to v3.11.4 today',
    'send an e-mail now',
    'le café crème',
    "the user's own guide",
    '東京都の天気予報',
    'to be or not to be',
  ])('the phrase "%s", copied from a text, finds it', async (phrase) => {
    const text = `Before ${phrase} after`;
    const find = await holding(text, 'Something else');
    expect(await find(`"${phrase}" after`, web)).toEqual([text]);
  });

  test('a phrase is found at the end of a long chunk that repeats its words', async () => {
    const own = context.collection({});
    await own.upsert({ id: 'long', chunks: [{ text: `${'otter heron '.repeat(200)}otter walrus` }] });
    expect(ids(await own.search('"otter walrus"', web))).toEqual(['long']);
  });

  test('a mark for inches opens no phrase', async () => {
    const find = await holding('A stand for a 27" monitor');
    expect(await find('27" monitor stand', web)).toHaveLength(1);
  });

  test('only a hyphen that starts a word excludes, and only the whole of what follows', async () => {
    const find = await holding('otter heron', 'otter user_id', 'otter user');
    expect(await find('otter-heron', web)).toContain('otter heron');
    expect(await find('otter - heron', web)).toContain('otter heron');
    expect(await find('otter -the', web)).toHaveLength(3);
    expect((await find('otter -user_id', web)).sort()).toEqual(['otter heron', 'otter user']);
    expect(await find('otter -her', { ...web, prefix: true })).toHaveLength(3);
    expect(await find('otter -herron', { ...web, typos: true })).toHaveLength(3);
    expect(await find('"user otter" -heron')).toHaveLength(3);
  });
});

test("match: 'all' needs each word in some form, and no stop word", async () => {
  const find = await holding('reset passwords', 'reset the router', 'password rules', 'reset user_id');
  expect(await find('how to reset the password', { match: 'all' })).toEqual(['reset passwords']);
  expect(await find('reset zebra', { match: 'all' })).toEqual([]);
  expect(await find('reset userId', { match: 'all' })).toEqual(['reset user_id']);
  expect(await find('reset passw', { match: 'all', prefix: true })).toEqual(['reset passwords']);
  expect(await find('reset pasword', { match: 'all', typos: true })).toEqual(['reset passwords']);
});

describe('prefix', () => {
  const prefix = { prefix: true };

  test('a word is found at every keystroke from the third, also past its stem', async () => {
    const typed = [
      'running',
      'security',
      'password',
      'organization',
      'policies',
      'happiness',
      'theory',
      'Zürich',
      'getUserById',
      'generously',
      'authentication',
      'max_running_jobs',
      'user_settings',
    ];
    const find = await holding(...typed);
    const missed = [];
    for (const whole of typed) {
      for (let length = 3; length <= whole.length; length++)
        if (!(await find(whole.slice(0, length), prefix)).includes(whole)) missed.push(whole.slice(0, length));
    }
    expect(missed).toEqual([]);
  });

  test.each([
    ['english', 'user_settings'],
    ['english', 'naïvely'],
    ['french', 'générations'],
    ['german', 'Möglichkeiten'],
    ['spanish', 'rápidamente'],
    ['russian', 'пользователями'],
  ])("so is the %s %s, with match: 'all'", async (language, text) => {
    const own = context.collection({ language });
    await own.upsert({ id: 'a', text });
    const missed = [];
    for (let length = 3; length <= text.length; length++) {
      const typed = text.slice(0, length);
      if ((await own.search(typed, { ...prefix, match: 'all' })).length === 0) missed.push(typed);
    }
    expect(missed).toEqual([]);
  });

  test('the last word of a quotation that is still open may be unfinished', async () => {
    const find = await holding('reset password', 'password reset');
    expect(await find('"reset passw', { ...prefix, syntax: 'web' })).toContain('reset password');
  });

  test('only the last word may be unfinished, and a shorter word is no match', async () => {
    const find = await holding('password', 'pass', 'router');
    expect(await find('passw', prefix)).toEqual(['password']);
    expect(await find('passw rout', prefix)).toEqual(['router']);
    expect(await find('passw')).toEqual([]);
    expect(await find('pass', prefix)).toEqual(['pass', 'password']);
  });

  test('the whole word ranks above a rarer completion', async () => {
    const find = await holding('car red', 'car blue', 'car green', 'carpet red');
    expect((await find('car', prefix)).indexOf('carpet red')).toBe(3);
  });

  test('among very many completions, the one that fits the other words or the filter is found', async () => {
    const own = context.collection({});
    const common = Array.from(
      { length: 400 },
      (_, at) => `co${[...String(at)].map((digit) => 'bcdfghjkmp'[digit]).join('')}`,
    );
    await own.upsert([
      ...['a', 'b'].map((id) => ({ id, chunks: [{ text: common.join(' ') }] })),
      { id: 'rare', text: 'otter cozy', metadata: { mine: true } },
    ]);
    expect(ids(await own.search('c', prefix))).toContain('a');
    expect(ids(await own.search('otter co', { ...prefix, match: 'all' }))).toEqual(['rare']);
    expect(ids(await own.search('co', { ...prefix, filter: { mine: true } }))).toEqual(['rare']);
  });
});

describe('typos', () => {
  const typos = { typos: true };

  test('one slip anywhere in a long word is forgiven', async () => {
    const long = [
      'password',
      'database',
      'configuration',
      'invoices',
      'authentication',
      'shipping',
      'security',
      'kubernetes',
    ];
    const find = await holding(...long);
    const random = seededRandom(1);
    const missed = [];
    for (const whole of long) {
      for (let turn = 0; turn < 15; turn++) {
        const slip = misspell(whole, random);
        if ((await find(slip, typos))[0] !== whole) missed.push(slip);
      }
    }
    expect(missed).toEqual([]);
  });

  test('a word that is there, a short word and a number are taken as typed', async () => {
    const find = await holding('import', 'impart', 'cat', '20241');
    expect(await find('import', typos)).toEqual(['import']);
    expect(await find('cot', typos)).toEqual([]);
    expect(await find('20242', typos)).toEqual([]);
    expect(await find('imporrt')).toEqual([]);
  });

  test('a corrected word ranks below an exact one', async () => {
    const find = await holding('badger', 'walrus');
    expect(await find('badgre walrus', typos)).toEqual(['walrus', 'badger']);
    expect(await find('badger walrsu', typos)).toEqual(['badger', 'walrus']);
  });

  test('a word that was deleted no longer counts as there', async () => {
    const find = await holding('import', 'impart');
    await find.own.delete({ ids: ['impart'] });
    expect(await find('impart', typos)).toEqual(['import']);
  });
});

describe('highlights', () => {
  test.each([
    ['run', {}, 'She runs, and was Running; a rung is not.', ['runs', 'Running']],
    ['the otter', {}, 'The otter and the heron', ['otter']],
    ['cafe', {}, 'Un café, un cafe\u0301, un CAFE', ['café', 'cafe\u0301', 'CAFE']],
    ['otter', {}, '😀 𝒳𝒴 👨‍👩‍👧 otter😀otter İİ ß ﬃ ½ otter', ['otter', 'otter', 'otter']],
    ['office', {}, 'An oﬃce, ｏｆｆｉｃｅ, 𝐨𝐟𝐟𝐢𝐜𝐞', ['oﬃce', 'ｏｆｆｉｃｅ', '𝐨𝐟𝐟𝐢𝐜𝐞']],
    ['otter', {}, '<b>otter</b> &amp; otter', ['otter', 'otter']],
    ['user', {}, 'Call getUserById on user_id', [/^(get)?User(ById)?$/, /^user(_id)?$/]],
    ['天気', {}, '東京の天気です', ['天気']],
    ['passw', { prefix: true }, 'A pass, a password, Passwords', ['password', 'Passwords']],
    ['runnin', { prefix: true }, 'Keep running', ['running']],
    ['pasword', { typos: true }, 'A pass, a password', ['password']],
    ['otter -"heron walrus"', { syntax: 'web' }, 'otter heron', ['otter']],
  ])('%s with %j in %j', async (query, options, text, wanted) => {
    const { own } = await holding(text);
    const [hit] = await own.search(query, { ...options, highlight: true });
    const matchers = wanted.map((one) => (typeof one === 'string' ? one : expect.stringMatching(one)));
    expect(marked(hit.text, hit.highlights!)).toEqual(matchers);
    expect(marked(hit.snippet!.text, hit.snippet!.highlights)).toEqual(matchers);
  });

  test.each(modes)('in %s mode, they are the matching words of the text and the title', async (mode) => {
    const property = fc.asyncProperty(
      fc.array(word, { minLength: 1, maxLength: 3 }),
      fc.nat(1),
      async (asked, neighbors) => {
        const hits = await docs.search(asked.join(' '), { mode, neighbors, highlight: true });
        expect(hits).not.toEqual([]);
        const wordsOf = (text: string) => text.split(/\s+/).filter((one) => asked.includes(one));
        for (const { text, title, highlights, titleHighlights, snippet } of hits) {
          expect(marked(text, highlights!)).toEqual(wordsOf(text));
          expect(marked(title ?? '', titleHighlights!)).toEqual(wordsOf(title ?? ''));
          expect(marked(snippet!.text, snippet!.highlights)).toEqual(wordsOf(snippet!.text));
        }
      },
    );
    await fc.assert(property, { seed: 3, numRuns: 10 });
  });

  test('they slice back to the word in any surrounding text, and the snippet shows it', async () => {
    const noise = fc.string({
      unit: fc.oneof(fc.string({ unit: 'grapheme', maxLength: 1 }), fc.constantFrom(...' \n😀İßﬃ東™\u200b\u00ad')),
      maxLength: 400,
      size: 'max',
    });
    const texts = fc.sample(fc.tuple(noise, fc.constantFrom('otter', 'Otters', 'OTTER'), noise), {
      seed: 4,
      numRuns: 60,
    });
    const own = context.collection({});
    await own.upsert(texts.map((parts, at) => ({ id: String(at), chunks: [{ text: parts.join(' ') }] })));
    const hits = await own.search('otter', { highlight: true, limit: 100 });
    expect(hits).toHaveLength(texts.length);
    for (const { documentId, text, highlights, snippet } of hits) {
      const wanted = [texts[Number(documentId)][1]];
      expect(marked(text, highlights!), text).toEqual(wanted);
      expect(marked(snippet!.text, snippet!.highlights), text).toEqual(wanted);
      expect(snippet!.text.isWellFormed()).toBe(true);
    }
  });

  test('the snippet of a long chunk is short, and lies where the words meet', async () => {
    const filler = 'Nothing of note happens here. '.repeat(40);
    const own = context.collection({});
    await own.upsert({ id: 'a', chunks: [{ text: `An otter. ${filler}The otter met a walrus. ${filler}` }] });
    const [{ snippet }] = await own.search('otter walrus', { highlight: true });
    expect(snippet!.text).toContain('otter met a walrus');
    expect(snippet!.text.length).toBeLessThan(400);
  });

  test('a hit has none unless they are asked for', async () => {
    const [hit] = await docs.search('otter');
    for (const name of ['highlights', 'titleHighlights', 'snippet']) expect(hit).not.toHaveProperty(name);
  });
});

test("one tenant's words never change another's search", async () => {
  const { name } = context.collection({});
  const tenant = (rag, namespace: string) => rag.collection(name).namespace(namespace);
  await tenant(context.rag, 'a').upsert([
    { id: 'open', text: 'The merger is public.', metadata: { team: 'a' } },
    { id: 'hidden', text: 'A mercury merger.', metadata: { team: 'hidden' } },
  ]);
  const options = { prefix: true, typos: true, highlight: true, where: sql`metadata->>'team' <> 'hidden'` };
  const observe = (rag) =>
    Promise.all(
      ['merg', 'mergre public', 'mer', 'zeppelin', 'zep'].map(async (query) => ({
        page: await tenant(rag, 'a').searchDocuments(query, { ...options, facets: ['team'] }),
        terms: (await tenant(rag, 'a').explain(query, options)).keyword?.terms,
      })),
    );
  const alone = await observe(context.rag);
  expect(alone.map(({ page }) => page.total)).toEqual([1, 1, 1, 0, 0]);
  expect(alone[0].page.facets).toEqual({ team: [{ value: 'a', count: 1 }] });

  await tenant(context.rag, 'b').upsert({ id: 'open', text: 'mergre merg mermaid zeppelin', metadata: { team: 'b' } });
  expect(await observe(context.rag)).toEqual(alone);
  if (noServer) return;
  await context.rag.setRowSecurity(true);
  expect(await observe(createRag({ db: await appRole(context.url) }))).toEqual(alone);
});
