export const pipeSymbols = {};
