// A real ONNX model and tokenizer of a few bytes: each token's output is its row of a table.
const varint = (value: number): number[] => (value < 128 ? [value] : [(value & 127) | 128, ...varint(value >>> 7)]);
const int = (field: number, value: number) => [...varint(field << 3), ...varint(value)];
const bytes = (field: number, content: Iterable<number> | string) => {
  const list = [...(typeof content === 'string' ? Buffer.from(content) : content)];
  return [...varint((field << 3) | 2), ...varint(list.length), ...list];
};

// Field numbers are those of onnx.proto.
const [float, int64] = [1, 7];
const value = (name: string, type: number, shape: string[]) => [
  ...bytes(1, name),
  ...bytes(
    2,
    bytes(1, [
      ...int(1, type),
      ...bytes(
        2,
        shape.flatMap((size) => bytes(1, bytes(2, size))),
      ),
    ]),
  ),
];
const tensor = (name: string, type: number, shape: number[], data: ArrayBuffer) => [
  ...shape.flatMap((size) => int(1, size)),
  ...int(2, type),
  ...bytes(8, name),
  ...bytes(9, new Uint8Array(data)),
];
const operation = (type: string, inputs: string[], output: string, more: number[] = []) =>
  bytes(1, [...inputs.flatMap((name) => bytes(1, name)), ...bytes(2, output), ...bytes(4, type), ...more]);

function onnx(table: number[][], sums: boolean | 'sentence') {
  const total = sums === 'sentence' ? 'sentence_embedding' : 'logits';
  const dropAxis = bytes(5, [...bytes(1, 'keepdims'), ...int(3, 0), ...int(20, 2)]);
  const graph = [
    ...operation('Gather', ['table', 'input_ids'], 'last_hidden_state'),
    ...(sums
      ? [
          ...operation('ReduceSum', ['last_hidden_state', 'axis'], total, dropAxis),
          ...bytes(5, tensor('axis', int64, [1], BigInt64Array.of(1n).buffer)),
        ]
      : []),
    ...bytes(2, 'tiny'),
    ...bytes(5, tensor('table', float, [table.length, table[0].length], Float32Array.from(table.flat()).buffer)),
    ...['input_ids', 'attention_mask'].flatMap((name) => bytes(11, value(name, int64, ['batch', 'tokens']))),
    ...(sums ? bytes(12, value(total, float, ['batch', 'size'])) : []),
    ...(sums === true ? [] : bytes(12, value('last_hidden_state', float, ['batch', 'tokens', 'size']))),
  ];
  return Uint8Array.from([...int(1, 8), ...bytes(7, graph), ...bytes(8, int(2, 13))]);
}

export const vocabulary = ['[PAD]', '[UNK]', '[CLS]', '[SEP]', 'cat', 'dog', 'ask', 'doc'];

/** The files of a model that reads 16 tokens. With `sums`, it is a cross-encoder, or has a sentence output. */
export function modelFiles(table: number[][], sums: boolean | 'sentence' = false) {
  const special = vocabulary.slice(0, 4).map((content, id) => ({ id, content, special: true }));
  return {
    'config.json': JSON.stringify({ model_type: 'bert', max_position_embeddings: 16 }),
    'tokenizer_config.json': JSON.stringify({
      tokenizer_class: 'BertTokenizer',
      model_max_length: 512,
      pad_token: '[PAD]',
      unk_token: '[UNK]',
    }),
    'tokenizer.json': JSON.stringify({
      added_tokens: special,
      normalizer: { type: 'BertNormalizer', lowercase: true },
      pre_tokenizer: { type: 'BertPreTokenizer' },
      post_processor: { type: 'BertProcessing', cls: ['[CLS]', 2], sep: ['[SEP]', 3] },
      decoder: { type: 'WordPiece', prefix: '##' },
      model: {
        type: 'WordPiece',
        unk_token: '[UNK]',
        continuing_subword_prefix: '##',
        vocab: Object.fromEntries(vocabulary.map((token, id) => [token, id])),
      },
    }),
    'onnx/model.onnx': onnx(table, sums),
  };
}
