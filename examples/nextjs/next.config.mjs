export default {
  // The one line that pg-rag needs: its tokenizer and embedded database load WebAssembly from their own folders.
  serverExternalPackages: ['pg-rag'],
  output: 'standalone',
  // Only for a local model: Next.js does not see that Transformers.js loads these, and would leave them out.
  outputFileTracingIncludes: { '/*': ['node_modules/onnxruntime-{node,common}/**'] },
  // Only because this app lives inside another project.
  outputFileTracingRoot: import.meta.dirname,
};
