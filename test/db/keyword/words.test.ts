import { expect, test } from 'vitest';
import { keywordText } from '../../../src/keyword/analysis-v1.js';
import { analyzeV2, hasCompounds } from '../../../src/keyword/analysis-v2.js';
import { fold } from '../../../src/keyword/spellings.js';
import { ids, useDatabase } from '../../support/rag.js';

const context = useDatabase();

/** For each language, texts and the queries for which each must be the first hit among them all. */
const cases: Record<string, Record<string, string[]>> = {
  english: {
    'It has 16GB of memory': ['16 GB', '16gb'],
    'It holds 64 TB': ['64TB'],
    'A 2.5mm plug': ['2.5 mm', '2.5'],
    'A 25mm pipe': ['25 mm'],
    'Weighs 1.23': ['1.23'],
    'Weighs 12.3': ['12.3'],
    'Call 415.555.0142': ['0142', '415 555 0142', '(415) 555-0142', '4155550142'],
    'Call +1 212-555-0177 24 hours a day': ['2125550177', '212.555.0177', '5550177'],
    'Call 3035550199': ['303-555-0199', '303 555 0199'],
    'Host 192.168.1.10': ['192.168.1.10'],
    'Host 192.168.11.0': ['192.168.11.0'],
    'Due 2031-07-19': ['2031/07/19', '19.07.2031', '20310719'],
    'Costs 75\u202f000': ['75000', '75,000'],
    'Costs 3,00,000 rupees': ['300000', '300,000'],
    '❶Unplug': ['unplug'],
    'Laptops come from IT.': ['IT', 'it'],
    'The WHO publishes it.': ['WHO'],
    'Take vitamin A daily': ['vitamin A'],
    'Take vitamin D': ['vitamin d'],
    'Built on .NET today': ['.NET', 'dotnet'],
    'Uses ASP.NET on every server that we run': ['aspnet'],
    'Needs 12 V': ['12V'],
    'Needs 9V': ['9 V'],
    'Runs Win 11': ['win11'],
    'A net': ['net'],
    'Written in C++ mostly': ['c++'],
    'Written in C mostly': ['C'],
    'Ask O’Brien at AT&T': ["o'brien", 'obrien', 'brien', 'att'],
    'The database': ['data base'],
    'Send an e-mail': ['email', 'e mail'],
    'The iPhone15 case': ['iphone', 'iPhone 15'],
    'Commit 12e45abc': ['12E45ABC'],
    'Send a résumé': ['résumé'],
    'Then we resume': ['resume'],
    'Łódź, Tromsø, Đà Nẵng, encyclopædia': ['lodz', 'tromso', 'tromsoe', 'da nang', 'encyclopaedia'],
    'Shipped 🚀 👍🏽': ['🚀', '👍'],
  },
  french: {
    'l’hôpital': ['hopital', "L'HOPITAL", 'hôpitaux'],
    'la sécurité': ['securite'],
    'le cœur': ['coeur'],
    'une soeur': ['sœur'],
    'la côte': ['côte'],
    'la cote': ['cote'],
  },
  german: {
    'Die Krankenversicherung zahlt': ['Versicherung', 'Kranken'],
    'Der Rückerstattungsantrag': ['Antrag', 'Rueckerstattungsantrag'],
    'Die Kosten der Reise': ['Reisekosten'],
    'Herr Müller': ['Mueller', 'Muller'],
    'Frau Schroeder': ['Schröder'],
    'Die Straße': ['STRASSE'],
    'Genau 12.500 Euro': ['12500'],
    'Etwa 3,75 Liter': ['3.75'],
  },
  turkish: { 'IŞIK yandı': ['ışık', 'isik'], İstanbul: ['istanbul', 'ISTANBUL'] },
  russian: { 'Новая ёлка': ['елка'], 'Черный кот': ['чёрный'], Большо́й: ['большой'] },
  simple: {
    '환불은 닷새가 걸립니다': ['환불', '환불을', '닷새'],
    'Redis가 필요합니다': ['Redis', 'redis를', '필요'],
    개인정보처리방침: ['개인정보', '처리 방침'],
    退款需要五个工作日: ['工作日', '退款'],
    北京大学的熊猫: ['大学', '猫'],
    ｻｰﾊﾞｰの設定: ['サーバー', 'サーバ'],
    ラーメン: ['らーめん'],
    น้ำดื่มสะอาด: ['น้ำดื่ม'],
    ខ្ញុំស្រលាញ់ភាសាខ្មែរ: ['ភាសា', 'ខ្មែរ'],
    ຂ້ອຍຮັກປະເທດລາວ: ['ປະເທດ'],
    'ΟΔΟΣ Αθηνάς': ['οδός', 'οδοσ', 'ΑΘΗΝΑΣ'],
    وَبِالْكِتَابِ: ['كتاب', 'الكتاب', 'کتاب'],
    'أحـــمد ١٩٨٤': ['احمد', '1984', '۱۹۸۴'],
    'می\u200cخواهم': ['میخواهم', 'می خواهم'],
    'וּבַבַּיִת של צה״ל': ['בית', 'הבית', 'צה"ל', 'צהל'],
    ज़रूर: ['जरूर'],
    काम: ['काम'],
    कम: ['कम'],
    'അവന്\u200d': ['അവൻ'],
    'Hoà bình': ['hòa', 'hoa binh'],
    'м’ясо': ['мʼясо', "м'ясо"],
  },
};

test.each(Object.entries(cases))('%s: what is typed finds what was written, first', async (language, texts) => {
  const docs = context.collection({ language });
  await docs.upsert(Object.keys(texts).map((text) => ({ id: text, text, format: 'text' as const })));
  const wanted = Object.entries(texts).flatMap(([text, queries]) => queries.map((query) => [query, text]));
  const found = [];
  for (const [query] of wanted) found.push([query, ids(await docs.search(query!))[0]]);
  expect(found).toEqual(wanted);
});

test.each([
  ['english', '1.23', '12.3'],
  ['english', '1.23', '123'],
  ['english', 'Leave it to someone who knows', 'IT WHO'],
  ['english', 'DO NOT LEAVE IT OPEN', 'IT'],
  ['simple', 'काम', 'कम'],
  ['simple', 'мой', 'мои'],
])('%s: "%s" is not found by "%s"', async (language, text, query) => {
  const docs = context.collection({ language });
  await docs.upsert({ id: 'it', text });
  expect(ids(await docs.search(text))).toEqual(['it']);
  expect(await docs.search(query)).toEqual([]);
});

test('a configuration is read as the language in its name', () => {
  expect(['german', 'pg_catalog.dutch', 'app."German_unaccent"', 'german.mine', 'english'].map(hasCompounds)).toEqual([
    true,
    true,
    true,
    false,
    false,
  ]);
  expect(analyzeV2('IŞIK', 'public.turkish_custom', 'query').words[0]!.text).toBe('ışık');
});

test('ordinary English has no variants, and a long query has few', () => {
  const prose = "A refund takes five days, and I don't think it's the customer's fault. We paid 20 dollars in 2024.";
  expect(analyzeV2(prose, 'english', 'document').variants).toEqual([]);
  expect(analyzeV2('data base '.repeat(500), 'english', 'query').variants).toHaveLength(32);
});

test('offsets point at the source of each word, through normalisation', () => {
  const text = 'ﬁne™ Cafe\u0301 soft\u00adware ｻｰﾊﾞｰ 𝐁𝐨𝐥𝐝 İz ١٢GB C++';
  expect(analyzeV2(text, 'english', 'document').words.map((word) => text.slice(word.start, word.end))).toEqual(
    'ﬁne ™ Cafe\u0301 soft\u00adware ｻｰﾊﾞｰ 𝐁𝐨𝐥𝐝 İz ١٢ GB C++'.split(' '),
  );
});

function randomTexts(pieces: string[], count: number): string[] {
  let state = 11;
  const below = (limit: number) => {
    state = (state * 48_271) % 2_147_483_647;
    return state % limit;
  };
  return Array.from({ length: count }, () =>
    Array.from({ length: 1 + below(7) }, () => pieces[below(pieces.length)]).join(''),
  );
}

const common = [..."aÉéßøıİ1evx..-_,  #'/²ﬁ\u00ad", ...'Foo BAR mm 23 456 0142 ++ NET 中文 ｶﾞ ёж น้ำ'.split(' ')];
const rare = [
  ...'Σο가ーـʼ½ﷺ٣😀𠮷\u0301\u064e\u200d\u3099\ud800',
  ...'환불은 ال ובית ज़ा क्ष 🇫🇷'.split(' '),
  'ß'.repeat(150),
];
const languages = ['english', 'german', 'turkish'];
const roles = ['document', 'query'] as const;

test('every token lies in its source, in order, and is one word to Postgres', async () => {
  const forms = new Set<string>();
  const faults = [];
  for (const [at, text] of randomTexts([...common, ...rare], 3000).entries())
    for (const role of roles) {
      const { words, variants } = analyzeV2(text, languages[at % 3]!, role);
      const sound =
        words.every(
          ({ start, end }, index) => start >= (words[index - 1]?.start ?? 0) && start < end && end <= text.length,
        ) &&
        variants.every(
          ({ start, end, first, last }) => words[first]!.start <= start && start < end && end <= words[last]!.end,
        );
      if (!sound) faults.push(text);
      for (const token of [...words, ...variants]) forms.add(token.text);
    }
  expect(faults).toEqual([]);
  expect([...forms].filter((form) => [...form].length > 200)).toEqual([]);
  const broken = await context.query(
    `select form from unnest($1::text[]) form where array(select token from ts_parse('default', form) where tokid <> 12) <> array[form]`,
    [[...forms]],
  );
  expect(broken).toEqual([]);
});

test('every keyword of the first version is still a word or a variant', () => {
  const lost = [];
  for (const [at, text] of randomTexts(common, 6000).entries())
    for (const role of roles) {
      const language = languages[at % 3]!;
      const { words, variants } = analyzeV2(text, language, role);
      const forms = new Set([...words, ...variants].map((token) => token.text));
      for (const keyword of keywordText(text, language).split(' ').filter(Boolean)) {
        const form = keyword.replace(/^(\d+)e(?=\d)/, '$1xe');
        if (!forms.has(form) && !forms.has(fold(form))) lost.push({ text, language, role, keyword });
      }
    }
  expect(lost).toEqual([]);
});
