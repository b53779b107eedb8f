export { HttpError } from './errors';
export { type FetchEnvironment, type FetchHandler, fromFetch } from './from-fetch';
export { HttpHeaders, type HttpHeadersInit, type HttpHeaderValue } from './headers';
export type { HttpServerCodecOptions } from './options';
export { HttpRequest } from './request';
export { type HttpBody, HttpResponse, type HttpResponseOptions } from './response';
export { type HttpReply, HttpServerCodec } from './server-codec';
