import { expect, test } from 'vitest';
import { chunkText } from '../../../src/index.js';
import { ids, useDatabase } from '../../support/rag.js';

const context = useDatabase();

async function firstHits(language: string, texts: string[], queries: string[]) {
  const docs = context.collection({ language });
  await docs.upsert(texts.map((text) => ({ id: text, text, format: 'text' as const })));
  const found = [];
  for (const query of queries) found.push(ids(await docs.search(query))[0]);
  return found;
}

test('identifiers, versions and signs are found, ahead of texts that only have their parts', async () => {
  const wanted = {
    'ERR-4021': 'It fails with ERR-4021.',
    '4021 fails': 'It fails with ERR-4021.',
    user_id: 'Join on user_id first',
    userId: 'Join on user_id first',
    getUserById: 'Call api.getUserById() now',
    getuserbyid: 'Call api.getUserById() now',
    'v1.2.3': 'Released v1.2.3 today',
    '1.2.3': 'Released v1.2.3 today',
    'C++': 'Written in C++ mostly',
    'C#': 'Ported to C# later',
    tea: 'Serve tea/coffee',
    coffee: 'Serve tea/coffee',
    bravo: 'if alpha<bravo and charlie>delta',
    charlie: 'if alpha<bravo and charlie>delta',
  };
  const decoys = ['ERR 17 4021', 'user id', 'get user by id', 'v1.2.4 v12.3', 'C'];
  expect(await firstHits('english', [...new Set(Object.values(wanted)), ...decoys], Object.keys(wanted))).toEqual(
    Object.values(wanted),
  );
});

test('with a configuration that has no stop words, each half of and/or and each word of a<b is found', async () => {
  expect(await firstHits('simple', ['this and/or that', 'a<b c>d'], ['and', 'or', 'a', 'b', 'c', 'd'])).toEqual([
    ...Array(2).fill('this and/or that'),
    ...Array(4).fill('a<b c>d'),
  ]);
});

test.each([
  ['simple', '退款需要五个工作日', '退款要多久'],
  ['simple', '返金には五営業日かかります', '返金の期間'],
  ['simple', 'การคืนเงินใช้เวลาห้าวันทำการ', 'คืนเงินกี่วัน'],
  ['english', '我们的API密钥', '密钥'],
  ['english', 'It costs 10,000', '10000'],
  ['english', 'Python 3.11.4', '3.11'],
  ['english', 'See RFC2616', '2616'],
  ['german', 'Die Ha\u0308user sind groß', 'HAUS'],
  ['french', 'L’éléphant mange', 'ÉLÉPHANTS'],
  ['russian', 'Возврат денег', 'ВОЗВРАТЫ'],
  ['turkish', 'IŞIK İstanbul', 'ışık'],
  ['english', 'A café™ ﬁnds Ｗｉｄｅ soft\u00adware', 'cafe'],
  ['english', 'A café™ ﬁnds Ｗｉｄｅ soft\u00adware', 'software'],
  ['english', 'A café™ ﬁnds Ｗｉｄｅ soft\u00adware', 'wide'],
  ['english', `key ${'f0'.repeat(1500)}`, 'f0'.repeat(1500)],
])('%s: text %# is found by its query', async (language, text, query) => {
  const docs = context.collection({ language });
  await docs.upsert([
    { id: 'it', text },
    { id: 'other', text: '包裹 配達 พัสดุ parcel' },
  ]);
  expect(ids(await docs.search(query, { perDocument: 1 }))).toEqual(['it']);
});

test('text without spaces is chunked between sentences, else between words', async () => {
  for (const chunk of await chunkText('退款需要五个工作日。'.repeat(40), { maxTokens: 40, overlapTokens: 0 }))
    expect(chunk.text).toMatch(/^(退款需要五个工作日。)+$/);
  for (const chunk of await chunkText('ภาษาประเทศโรงเรียน'.repeat(40), { maxTokens: 40 }))
    expect(chunk.text).toMatch(/^(ภาษา|ประเทศ|โรงเรียน)+$/);
});
