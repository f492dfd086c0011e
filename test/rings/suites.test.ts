import { regionCases } from "../suites/region-cases.ts";
import { sandbox } from "../support/sandbox.ts";

const box = sandbox();
await regionCases(box, "test/rings/adapter-spms.ts");
await regionCases(box, "test/rings/adapter-multicast.ts");
