// ESLint's recommended rules, for the Node scripts. tools/lint installs this file beside the packages that it needs.
const js = require('@eslint/js');
const globals = require('globals');

module.exports = [js.configs.recommended, { languageOptions: { sourceType: 'commonjs', globals: globals.node } }];
