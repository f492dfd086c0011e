import {
  checkOptions,
  checkValue,
  folderOf,
  type Location,
  label,
  loadLibrary,
  locationRules,
  matchesPattern,
  visitRegions,
} from "../core/index.ts";
import { kind } from "./hub.ts";
import { type TopicInfo, topicInfos } from "./survey.ts";
import { Tables } from "./tables.ts";

/** The topics, on every bus in the folder, whose URIs match `pattern`, where "*" stands for any text. Joins nothing. */
export function discover(pattern: string, options?: Location): TopicInfo[] {
  checkValue("discover", "the pattern", pattern, label(1024));
  checkOptions("discover", options, locationRules);
  loadLibrary();
  return visitRegions(folderOf(options), (image) => {
    if (image.description.kind !== kind.name) return [];
    return topicInfos(new Tables(image.configAs(kind), image), (uri) => matchesPattern(pattern, uri));
  }).flat();
}
