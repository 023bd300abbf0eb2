// Loads and indexes in a process of its own, so that its peak memory is one library's alone.
import { contenders } from './contenders.js';
import { batches } from './dataset.js';
import { seconds } from './measure.js';

const { name, url, dataset } = JSON.parse(process.argv[2]);
const store = await contenders[name](url, dataset.dimensions);
const load = await seconds(() => store.load(batches(dataset)));
const index = await seconds(() => store.index());
await store.close();
console.log(JSON.stringify({ load, index, peakMb: process.resourceUsage().maxRSS / 1024 }));
