import { yieldIfBusy } from '../support/event-loop.js';

const stepsBetweenPauses = 4096;

/** Tells a hot loop when to pause, since an `await` or a look at the clock in each step would cost more than the step. */
export class Pace {
  private steps = 0;

  constructor(private readonly signal?: AbortSignal) {}

  /** Records work, at about a step for each character read. */
  spend(steps: number): void {
    this.steps += steps;
  }

  /** Records one step. */
  isDue(): boolean {
    return ++this.steps >= stepsBetweenPauses;
  }

  pause(): Promise<void> {
    this.steps = 0;
    return yieldIfBusy(this.signal);
  }
}
