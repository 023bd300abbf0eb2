// Lets the library, or any other build of it, import @huggingface/transformers, which the root install leaves out.
import { existsSync } from 'node:fs';
import { register } from 'node:module';

const installed = new URL('../test/system/local-models/', import.meta.url);
if (!existsSync(new URL('node_modules/@huggingface/transformers', installed)))
  throw new Error('This benchmark runs real models. Run `npm run test:install` first.');

const hook = `export const resolve = (name, context, next) =>
  next(name, name === '@huggingface/transformers' ? { ...context, parentURL: ${JSON.stringify(installed.href)} } : context);`;
register(`data:text/javascript,${encodeURIComponent(hook)}`);
