export const crossbarSymbols = {};
