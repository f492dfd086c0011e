export const tismSymbols = {};
