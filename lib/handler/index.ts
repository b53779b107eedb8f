export * from './chunked/chunked-write-handler';
export * from './errors';
export * from './idle-state-handler';
export * from './logging-handler';
export * from './relay';
export * from './timeout-handlers';
export * from './tls';
