export type { Advice } from './advice.js';
export { advise } from './advise.js';
export { advicePage } from './output/page.js';
export { adviceScript } from './output/script.js';
export { adviceText } from './output/text.js';
