/**
 * Reports one subscription's usage in batches. Sending a batch again never bills it twice.
 *
 *     const reporter = new Reporter("https://billing.example.com", storeId, token, subscriptionId);
 *     reporter.record("input_tokens", 1500, requestId);
 *     await reporter.flush(); // Every few seconds, and at shutdown.
 *
 * To lose no usage (docs/first-invoice.md explains each point):
 *
 * - Set `graceHours` on the store and `"lateEvents": "NEXT_PERIOD"` on the meter. By default, an event that is
 *   still in the buffer when its period ends is rejected.
 * - Keep your own record of the usage, because the buffer is in memory. After a crash, record those events
 *   again with the same `externalId` and `eventAt`.
 * - Pass an `onRejected` that saves the event and alerts someone. The default only logs it.
 */
type UsageEvent = { event_name: string; quantity: number; event_at: string; external_id: string };
type Receipt = { rejected: { index: number; reason: string }[] };
type OnRejected = (event: UsageEvent, reason: string) => void | Promise<void>;

const logRejected: OnRejected = (event, reason) => console.error("Not billed:", JSON.stringify(event), reason);

export class Reporter {
  private buffer: UsageEvent[] = [];
  private flushing?: Promise<void>;

  constructor(
    private host: string,
    private storeId: string,
    private token: string,
    private subscriptionId: string,
    private onRejected: OnRejected = logRejected,
  ) {}

  /** Buffers an event. Its id and time are fixed here, so every attempt sends the same ones. */
  record(eventName: string, quantity: number, externalId: string = crypto.randomUUID(), eventAt = new Date()): void {
    this.buffer.push({ event_name: eventName, quantity, event_at: eventAt.toISOString(), external_id: externalId });
  }

  /** Sends the buffer. If this fails, unacknowledged events stay there for the next call. */
  flush(): Promise<void> {
    return (this.flushing ??= this.drain().finally(() => (this.flushing = undefined)));
  }

  private async drain(): Promise<void> {
    while (this.buffer.length) {
      const batch = this.buffer.slice(0, 100);
      for (const { index, reason } of (await this.send(batch)).rejected) {
        await this.onRejected(batch[index], reason);
      }
      this.buffer.splice(0, batch.length);
    }
  }

  private async send(events: UsageEvent[], tries = 6): Promise<Receipt> {
    for (let attempt = 0; attempt < tries; attempt++) {
      // With no answer, the batch may or may not have arrived. The ids make either case safe.
      const answer = await fetch(`${this.host}/v2/core/stores/${this.storeId}/usage`, {
        method: "POST",
        headers: { Authorization: `Bearer ${this.token}`, "Content-Type": "application/json" },
        body: JSON.stringify({ subscription_id: this.subscriptionId, events }),
        signal: AbortSignal.timeout(30_000),
      }).catch(() => undefined);
      if (answer?.ok) return (await answer.json()).data;
      if (answer && answer.status !== 429 && answer.status < 500) throw new Error(await answer.text());
      const seconds = Math.max(0.25 * 2 ** attempt, Number(answer?.headers.get("Retry-After") ?? 0));
      await new Promise((resolve) => setTimeout(resolve, seconds * 1000));
    }
    throw new Error("Meterbook did not acknowledge the batch");
  }
}
