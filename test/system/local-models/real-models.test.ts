// Needs `npm run test:install`, and downloads two models of 23 MB.
import { cpSync, existsSync, mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { folderWith, node } from '../../support/commands.js';
import { blocksOf } from '../../support/docs.js';
import { usePackage } from '../../support/packed.js';

const peer = join(import.meta.dirname, 'node_modules/@huggingface');
const asDocuments = { purpose: 'document' } as const;
const dot = (a: ArrayLike<number>, b: ArrayLike<number>) => Array.from(a).reduce((sum, x, at) => sum + x * b[at], 0);
const cosine = (a: ArrayLike<number>, b: ArrayLike<number>) => dot(a, b) / Math.sqrt(dot(a, a) * dot(b, b));

describe.skipIf(!existsSync(peer))('pretrained models', () => {
  const packed = usePackage();
  let [app, main, cacheDir] = ['', '', ''];
  let library: typeof import('../../../src/providers/transformers.js');
  beforeAll(async () => {
    app = join(packed.folder, 'app');
    cacheDir = join(app, 'cache/pg-rag/models');
    mkdirSync(app);
    main = packed.install(app);
    symlinkSync(peer, join(app, 'node_modules/@huggingface'));
    library = await import(join(app, 'node_modules/pg-rag/dist/providers/transformers.js'));
  });

  /** Runs a block of the docs. The packed project stands in for the install, and stderr for a terminal. */
  const follow = (code: string) => {
    const commands = `npm() { :; }
      npx() { node --liftoff-only --import 'data:text/javascript,process.stderr.isTTY=true' "$MAIN" "\${@:2}"; }`;
    const env = { MAIN: main, XDG_CACHE_HOME: join(app, 'cache') };
    return node(['-ec', `${commands}\n${code}`], { binary: 'bash', cwd: app, env });
  };

  test("the README's first commands answer a question that shares no word with its answer", async () => {
    const [{ code }] = blocksOf('README.md');
    const result = await follow(code);
    expect(result).toMatchObject({ code: 0, stdout: expect.stringMatching(/^1\. docs\/refunds\.md/m) });
    const [question, answer] = [/search "(.*?)"/, /echo "(.*?)"/].map((part) =>
      part.exec(code)[1].toLowerCase().match(/\w+/g),
    );
    expect(question.filter((word) => answer.includes(word))).toEqual([]);
    expect(result.stderr.match(/Downloading .*? MB\)/g)).toEqual(['Downloading Xenova/all-MiniLM-L6-v2 (23 MB)']);
    expect(result.stderr).toMatch(/\d of 23 MB.*Embedder: local:Xenova\/all-MiniLM-L6-v2\?dtype=q8.*English/s);
    expect(existsSync(join(cacheDir, 'Xenova/all-MiniLM-L6-v2/onnx/model_quantized.onnx'))).toBe(true);
  });

  test("the guide's last step searches by meaning, and shows the time left while it embeds", async () => {
    const blocks = blocksOf('docs/guides/search-a-folder.md');
    const notes = Array.from({ length: 40 }, (_, at) => [`handbook/${at}.txt`, `Note ${at}`]);
    const files = blocks.flatMap(({ file, code }) => (file ? [[file, code]] : []));
    cpSync(folderWith(Object.fromEntries([...files, ...notes])), app, { recursive: true });
    const { stdout, stderr } = await follow(blocks.at(-1).code);
    expect(stdout).toMatch(/^1\. handbook\/refunds\.md/m);
    expect(stderr).toMatch(/Embedding, about \d+ s left.*█{24} Storing/s);
  });

  test('chunks too large for the model get hashEmbedder, and the advised commands move on from it', async () => {
    const { stderr } = await follow('npx pg-rag ingest docs --collection large --max-tokens 512');
    expect(stderr).toMatch(/--max-tokens of 460 or less.*Embedder: hashEmbedder/s);
    const advised = /`(pg-rag reconfigure .*?)` and then `(.*?)`/.exec(stderr).slice(1);
    const commands = [...advised, 'pg-rag search "money back" --mode vector'];
    expect(await follow(commands.map((line) => `npx ${line} --collection large`).join('\n'))).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/^1\. docs\/refunds\.md/m),
    });
  });

  test('follow --sql records the model that follow would use', async () => {
    const { stdout } = await follow('npx pg-rag follow notes --id id --text body --sql');
    expect(stdout).toContain('local:Xenova/all-MiniLM-L6-v2?dtype=q8');
  });

  test('a search by keyword works where the package is missing', async () => {
    const result = await follow(`mv node_modules/@huggingface away
      trap 'mv away node_modules/@huggingface' EXIT
      npx pg-rag search refunds --mode keyword
      npx pg-rag search refunds`);
    expect(result.stdout).toMatch(/^1\. docs\/refunds\.md/m);
    expect(result).toMatchObject({ code: 1, stderr: expect.stringContaining('DEPENDENCY_MISSING') });
  });

  test('so does other work that embeds nothing', async () => {
    const result = await follow(`mv node_modules/@huggingface away
      trap 'mv away node_modules/@huggingface' EXIT
      npx pg-rag index status
      npx pg-rag ingest docs --dry-run
      npx pg-rag reconfigure --language simple
      npx pg-rag reconfigure --max-tokens 100`);
    expect(result.stdout).toMatch(/^No index.*^Dry run.*documents rebuilt; 0 chunks/ms);
    expect(result).toMatchObject({ code: 1, stderr: expect.stringContaining('DEPENDENCY_MISSING') });
  });

  test("a reranker's download is shown too", async () => {
    const rerank = 'local:cross-encoder/ms-marco-MiniLM-L6-v2?dtype=q8';
    const { stdout, stderr } = await follow(`npx pg-rag search "how long do refunds take?" --rerank '${rerank}'`);
    expect(stdout).toMatch(/^1\. \w+\/refunds\.md/m);
    expect(stderr).toMatch(/Downloading cross-encoder\/ms-marco-MiniLM-L6-v2 \(23 MB\).*\d of 23 MB/s);
  });

  test("the embedder matches by meaning, and a text's vector depends on that text alone", async () => {
    const embedder = await library.transformersEmbedder('Xenova/all-MiniLM-L6-v2', { dtype: 'q8', cacheDir });
    expect(embedder).toMatchObject({ dimensions: 384, maxInputTokens: 460 });
    const texts = ['My car will not start.', 'The vehicle has engine trouble.', 'Bake the bread. '.repeat(150)];
    const [car, vehicle, bread] = await embedder.embed(texts, asDocuments);
    expect(cosine(car, vehicle)).toBeGreaterThan(cosine(car, bread) + 0.15);
    expect(await embedder.embed([texts[0]], asDocuments)).toEqual([car]);
  });

  test('a cross-encoder loads at q8 from its own repository, and finds an answer at the end of a long text', async () => {
    const reranker = await library.transformersReranker('cross-encoder/ms-marco-MiniLM-L6-v2', {
      dtype: 'q8',
      cacheDir,
    });
    const [answer, filler] = ['Paris is the capital of France.', 'Dogs bark at night. '.repeat(110)];
    const [short, long, none] = await reranker.rerank(
      'What is the capital of France?',
      [answer, filler + answer, filler],
      {},
    );
    expect(short).toBeGreaterThan(0.9);
    expect(none).toBeLessThan(0.01);
    expect(long).toBeGreaterThan(10 * none);
  });
});
