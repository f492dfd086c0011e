import { regionCases } from "../suites/region-cases.ts";
import { sandbox } from "../support/sandbox.ts";

const box = sandbox();
for (const adapter of ["adapter", "adapter-ring", "adapter-hub"]) await regionCases(box, `test/notify/${adapter}.ts`);
