// Stands for `tiktoken/lite` in Cloudflare Workers, which cannot compile WebAssembly while they run. There, importing
// the file gives a module that was compiled at upload.

import { init } from 'tiktoken/lite/init';
import * as wasm from 'tiktoken/lite/tiktoken_bg.wasm';

export { Tiktoken } from 'tiktoken/lite/init';

declare const WebAssembly: { instantiate(module: unknown, imports: unknown): Promise<never> };

export async function start(): Promise<void> {
  await init((imports) => WebAssembly.instantiate((wasm as { default?: unknown }).default, imports));
}
