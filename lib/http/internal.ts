// What millrace/websocket needs to write a request and to read the head of its response.
export { formatFields, parseFields } from './headers';
export { LineScanner } from './line-scanner';
export {
  checkFieldName,
  checkFieldValue,
  hasToken,
  isFieldValue,
  isToken,
  splitList,
} from './syntax';
