export default {
  // The one line that pg-rag needs: its tokenizer and embedded database load WebAssembly from their own folders.
  serverExternalPackages: ['pg-rag'],
  output: 'standalone',
  // Only because this app lives inside another project.
  outputFileTracingRoot: import.meta.dirname,
};
