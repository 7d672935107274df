# Envoy on 8080 asks Tokengate on 9192, over HTTP, before it calls the backend on 9000.
static_resources:
  listeners:
    - address: {socket_address: {address: 127.0.0.1, port_value: 8080}}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: api
                request_headers_timeout: 10s
                # Some backends take SCRIPT_NAME, and the headers below, for the host, path or method.
                common_http_protocol_options: {headers_with_underscores_action: DROP_HEADER}
                route_config:
                  request_headers_to_remove:
                    [forwarded, x-forwarded-host, x-forwarded-method, x-forwarded-uri, x-forwarded-prefix, x-original-url,
                     x-rewrite-url, x-script-name, script-name, x-http-method-override, x-http-method, x-method-override]
                  virtual_hosts:
                    - name: api
                      domains: ["*"]
                      routes:
                        # Tokengate answers requests for device sessions itself.
                        - match: {path: /oauth2/token}
                          route: {cluster: sessions}
                          typed_per_filter_config:
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              disabled: true
                        - match: {prefix: /}
                          route: {cluster: backend}
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      transport_api_version: V3
                      failure_mode_allow: false
                      status_on_error: {code: ServiceUnavailable}
                      # Tokengate can have removed only the identity headers that it sees.
                      allowed_headers:
                        patterns:
                          - safe_regex: {regex: "dpop|origin|access-control-request-method|x-forwarded-client-cert|trace(parent|state)"}
                          - safe_regex: {regex: "x[^a-z0-9]identity[^a-z0-9].*"}
                      http_service:
                        server_uri: {uri: tokengate, cluster: tokengate, timeout: 2s}
                        authorization_response:
                          allowed_upstream_headers: {patterns: [{prefix: x-identity-}]}
                          allowed_client_headers_on_success: {patterns: [{exact: dpop-nonce}, {prefix: access-control-}, {exact: vary}]}
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: tokengate
      load_assignment:
        cluster_name: tokengate
        endpoints: [{lb_endpoints: [{endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 9192}}}}]}]
    - name: sessions
      load_assignment:
        cluster_name: sessions
        endpoints: [{lb_endpoints: [{endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 9194}}}}]}]
    - name: backend
      load_assignment:
        cluster_name: backend
        endpoints: [{lb_endpoints: [{endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 9000}}}}]}]
