import { receiverSuite } from "../suites/receiver.ts";
import { regionCases } from "../suites/region-cases.ts";
import { sandbox } from "../support/sandbox.ts";

const box = sandbox();
await receiverSuite(box, "test/crossbar/adapter.ts");
await regionCases(box, "test/crossbar/adapter.ts");
