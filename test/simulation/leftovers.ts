// "When a namespace's last document is deleted, its words and statistics go too. Only its query log stays."
import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import type { Rag } from '../../src/index.js';
import { tablesWith } from './checks.js';
import { namespaces } from './world.js';

export interface Leftover {
  table: string;
  name: string;
  namespace: string;
}

export const showLeftover = ({ table, name, namespace }: Leftover) =>
  `${name}/${namespace} has no documents, but has rows in rag.${table}.`;

/** Gives the function that finds the rows of namespaces with no documents. */
export async function leftoverFinder(admin: pg.Pool) {
  const byId = await tablesWith(admin, 'collection_id');
  const places = (await tablesWith(admin, 'namespace'))
    .filter((table) => table !== 'query_log')
    .map((table) => {
      const join = byId.includes(table) ? 'join rag.collections c on c.id = collection_id' : '';
      return `select '${table}' as table, name::text collate "C", namespace::text collate "C" from rag.${table} ${join}`;
    });
  const text = `select * from (${places.join(' union ')}) place where not exists (
    select from rag.documents d join rag.collections c on c.id = collection_id
    where (c.name, d.namespace) = (place.name, place.namespace))`;
  return async (): Promise<Leftover[]> => (await admin.query({ name: 'leftovers', text })).rows;
}

/**
 * Only a call that was cut short may leave rows. The doctor must then delete the words, and clearing the namespace
 * again must delete the rest.
 */
export async function checkLeftovers(
  find: () => Promise<Leftover[]>,
  rag: Rag,
  wasCutShort: (namespace: string) => boolean,
) {
  const isUnexcused = ({ namespace }: Leftover) => !wasCutShort(namespace);
  let left = await find();
  // The sweep after an app's transaction runs in the background.
  for (const deadline = performance.now() + 3000; left.some(isUnexcused) && performance.now() < deadline; ) {
    await sleep(20);
    left = await find();
  }
  if (left.length === 0) return [];
  const wrong = left.filter(isUnexcused).map(showLeftover);
  const isWords = ({ table }: Leftover) => table === 'terms';
  if (left.some(isWords)) {
    await rag.doctor({ repair: true });
    left = await find();
    wrong.push(...left.filter(isWords).map((one) => `After the doctor's repair, ${showLeftover(one)}`));
  }
  const existing = (await rag.collections()).map(({ name }) => name);
  for (const { name, namespace } of left) {
    const docs = rag.collection(name);
    if (existing.includes(name)) await (namespace === namespaces[0] ? docs : docs.namespace(namespace)).clear();
    else {
      // A sync takes its lease before its collection exists. Such a row goes at the next drop of any collection.
      await rag.collection('scratch').upsert({ id: 'a', text: 'word' });
      await rag.dropCollection('scratch');
    }
  }
  return [...wrong, ...(await find()).map((one) => `After another clear(), ${showLeftover(one)}`)];
}
