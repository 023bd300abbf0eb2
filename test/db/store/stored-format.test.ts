// What users' databases and exports depend on. If one of these fails, add a migration; do not update the value.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { migrations } from '../../../src/db/migrations.generated.js';
import { hashEmbedder } from '../../../src/index.js';
import { keywordText } from '../../../src/keyword/analysis-v1.js';
import { analyzeV2 } from '../../../src/keyword/analysis-v2.js';
import { migratedDatabase, useDatabase } from '../../support/rag.js';

const context = useDatabase();

test('released migrations are unchanged', () => {
  expect(migrations.slice(0, 3).map(({ createdAt, hash }) => `${createdAt} ${hash.slice(0, 16)}`)).toEqual([
    '1797733348558 249b72b3663b8060',
    '1797733350098 7565a1c751cec495',
    '1797733351689 d96d8c4253f80647',
  ]);
});

test('keywords are made as stored tsvectors have them', () => {
  expect(keywordText('Café getUserById ERR-4021 v1.2.3 C++ 10,000 and/or', 'english')).toBe(
    'cafe get user by id getuserbyid err 4021 err4021 v1x2x3 1x2x3 1x2 c cplusplus 10000 and or',
  );
});

test('the second version of analysis gives what stored tsvectors have', () => {
  const stored = (text: string, language: string) => {
    const { words, variants } = analyzeV2(text, language, 'document');
    return [
      words.map((word) => word.text).join(' '),
      variants.map((v) => `${v.first}${v.kind[0]}:${v.text}`).join(' '),
    ];
  };
  expect([
    stored('Café getUserById ERR-4021 v1.2.3 C++ .NET 10,000 and/or', 'english'),
    stored('16GB, 2.5mm, 415.555.0142, RFC2616, 1e5f, from IT, O’Brien 👍🏽', 'english'),
    stored('Krankenversicherung Müller Straße 12.500 3,75', 'german'),
    stored('IŞIK İzmir', 'turkish'),
    stored('환불은 Redis가 退款 ｻｰﾊﾞｰ οδός ёж بالكتاب ١٢ ובית ज़रा', 'simple'),
  ]).toEqual([
    [
      'café get user by id err 4021 v1x2x3 cplusplus dotnet 10000 and or',
      '0s:cafe 1s:getuserbyid 5s:err4021 7s:1x2x3 7p:1x2 8p:c 9p:net 5l:err',
    ],
    [
      '16 gb 2x5 mm 415 555 0142 rfc2616 1xe5f from it o brien 0u1f44d',
      '0s:16gb 2s:2x5mm 4s:415x555x0142 4p:415x555 7p:rfc 7p:2616 11s:obrien 4s:4155550142 5s:5550142 1l:gb 10l:it 11l:o',
    ],
    [
      'krankenversicherung müller straße 12x500 3 75',
      '0p:sicherung 0p:versicherung 0p:ersicherung 0p:kenversicherung 1s:muller 1s:mueller 2s:strasse 3s:12500 4s:3x75',
    ],
    ['ışık izmir', '0s:isik 0l:ışık'],
    [
      '환불은 redis 가 退款 サーバー οδός ёж بالكتاب 12 ובית ज़रा',
      '0s:환불 0p:불은 1s:redis가 3p:退 3p:款 4s:サーバ 4p:サー 4p:ーバ 4p:バー 5s:οδος 6s:еж 7s:كتاب 9p:בית 9p:ית 10s:जरा',
    ],
  ]);
});

test('a chunk is stored as its written words, and each word as postings', async () => {
  const { rag, query } = await migratedDatabase();
  await query("select setval('rag.document_numbers', 39)");
  const chunks = [{ text: 'The Café refunds.' }, { text: 'Refunded' }];
  await rag.collection('docs').upsert({ id: 'legal/terms.pdf', title: 'Our refunds', chunks });
  expect(
    await query("select number::int, term_count, ts_filter(tsv, '{d}')::text as tsv from rag.chunks order by 1"),
  ).toMatchInlineSnapshot(`
    [
      {
        "number": 41943040,
        "term_count": 7,
        "tsv": "'=our refunds':16383 'café':2 'our':16200 'pdf':6 'refunds':3,16201 'terms':5 'the':1 '~cafe':2 '~termspdf':5",
      },
      {
        "number": 41943041,
        "term_count": 5,
        "tsv": "'=our refunds':16383 'our':16200 'pdf':4 'refunded':1 'refunds':16201 'terms':3 '~termspdf':3",
      },
    ]
  `);
  const terms = await query(`
    select concat_ws('|', term, stem, chunk_count, term_count, encode(postings, 'hex')) as row from rag.terms order by term`);
  expect(terms.map(({ row }) => row)).toMatchInlineSnapshot(`
    [
      "|2|12|",
      "=our refunds|=our refunds|2|0|a201060701010605",
      "café|café|1|0|a2010207",
      "our| our|2|0|a201060701010605",
      "pdf|pdf|2|0|a201020701010205",
      "refunded|refund|1|0|a301010205",
      "refunds|refund|2|0|a201080701010605",
      "terms|term|2|0|a201020701010205",
      "the| the|1|0|a2010207",
      "~cafe|~cafe|1|0|a2010207",
      "~termspdf|~termspdf|2|0|a201020701010205",
    ]
  `);
});

test('an export of version 1 opens, with the same hashes, chunk ids and hash vectors as are made today', async () => {
  const lines = readFileSync(join(import.meta.dirname, '../../fixtures/export-v1.jsonl'), 'utf8').split('\n');
  await context.rag.importCollection(lines);
  const docs = context.rag.collection('sample', { embedder: hashEmbedder({ dimensions: 8 }) }).namespace('acme');
  const document = {
    id: 'refunds',
    title: 'Handbook',
    text: '# Refunds\n\nThey take five days.',
    metadata: { year: 2026 },
  };
  expect([await docs.upsert(document), await docs.upsert({ ...document, id: 'copy' })]).toMatchObject([
    { unchanged: 1 },
    { added: 1, embedded: 0 },
  ]);
  const [hit] = await docs.search('Handbook Refunds Refunds They take five days', { mode: 'vector' });
  expect(hit.similarity).toBeCloseTo(1, 3);
});
