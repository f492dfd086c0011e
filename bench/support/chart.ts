import { type Figure, rate, time } from "./figures.ts";

const [WIDTH, LEFT, BAR_SPAN, ROW] = [760, 200, 460, 24];

interface Panel {
  readonly title: string;
  readonly bars: readonly (readonly [name: string, ns: number])[];
  /** The quantity that a bar's length shows. */
  length(ns: number): number;
  format(ns: number): string;
}

function draw({ title, bars, length, format }: Panel, top: number): string {
  const logs = bars.map(([, ns]) => Math.log10(length(ns)));
  const [low, high] = [Math.floor(Math.min(...logs) - 0.1), Math.max(...logs)];
  const rows = bars.map(([name, ns], index) => {
    const width = (BAR_SPAN * ((logs[index] as number) - low)) / (high - low);
    const y = top + 14 + ROW * index;
    const colour = name.startsWith("shmbus") ? "#1f6feb" : "#afb8c1";
    return `<text x="${LEFT - 8}" y="${y + 13}" text-anchor="end">${name}</text>
<rect x="${LEFT}" y="${y}" width="${width.toFixed(1)}" height="18" rx="2" fill="${colour}"/>
<text x="${(LEFT + width + 6).toFixed(1)}" y="${y + 13}">${format(ns)}</text>`;
  });
  return `<text x="12" y="${top}" font-weight="600" font-size="14">${title}</text>\n${rows.join("\n")}`;
}

/** The README's chart, as SVG. */
export function chart(machine: string, results: Record<string, Figure[]>): string {
  const barsOf = (id: string): [string, number][] =>
    (results[id] ?? []).flatMap(({ data }) => Object.entries(data ?? {})).sort((a, b) => a[1] - b[1]);
  const [latency, throughput] = [barsOf("survey/latency"), barsOf("survey/throughput")];
  const second = 72 + ROW * latency.length;
  const height = second + 46 + ROW * throughput.length;
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" font-family="system-ui, sans-serif" font-size="13" fill="#1f2328">
<title>Round-trip time and throughput of shmbus and its alternatives</title>
<rect width="100%" height="100%" rx="6" fill="#fff"/>
${draw({ title: "Round trip of 24 bytes, median (log scale, shorter is better)", bars: latency, length: (ns) => ns, format: time }, 26)}
${draw({ title: "Lossless stream, one message a call (log scale, longer is better)", bars: throughput, length: (ns) => 1e9 / ns, format: rate }, second)}
<text x="12" y="${height - 12}" font-size="11" fill="#59636e">Between two processes unless marked "threads". ${machine}.</text>
</svg>
`;
}
