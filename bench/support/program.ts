import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';

/** A child process that speaks in lines. */
export class Program {
  private readonly child: ChildProcess;
  private readonly lines: AsyncIterator<string>;

  constructor(private readonly command: string[]) {
    this.child = spawn(command[0], command.slice(1), { stdio: ['pipe', 'pipe', 'inherit'] });
    this.lines = createInterface({ input: this.child.stdout! })[Symbol.asyncIterator]();
  }

  get pid(): number | undefined {
    return this.child.pid;
  }

  async nextLine(): Promise<string> {
    const line = await this.lines.next();
    if (line.done) throw new Error(`The program has ended: ${this.command.join(' ')}`);
    return line.value;
  }

  ask(line = ''): Promise<string> {
    this.child.stdin!.write(`${line}\n`);
    return this.nextLine();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (this.child.kill('SIGKILL')) await once(this.child, 'exit');
  }
}
