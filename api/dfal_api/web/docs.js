// The interactive list of routes. It shares the token of a tab that has signed in.

import { token } from "./api.js";

const routes = SwaggerUIBundle({
  url: "openapi.json",
  dom_id: "#routes",
  // By default it sends the document to a validator on the internet.
  validatorUrl: null,
  defaultModelsExpandDepth: 0,
  onComplete: () => token() !== null && routes.preauthorizeApiKey("token", token()),
});
