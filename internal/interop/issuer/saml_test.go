package issuer_test

import (
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"example.com/tokengate/internal/interop/tool"
	"example.com/tokengate/issuer"
)

const (
	provider    = "https://idp.example"
	nsAssertion = "urn:oasis:names:tc:SAML:2.0:assertion"
	nsProtocol  = "urn:oasis:names:tc:SAML:2.0:protocol"
)

var signatureElement = regexp.MustCompile(`(?s)<ds:Signature .*</ds:Signature>`)

// signatureTemplate is what xmlsec1 fills in.
func signatureTemplate(id string) string {
	return `<ds:Signature xmlns:ds="http://www.w3.org/2000/09/xmldsig#">
    <ds:SignedInfo>
      <ds:CanonicalizationMethod Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#"/>
      <ds:SignatureMethod Algorithm="http://www.w3.org/2001/04/xmldsig-more#rsa-sha256"/>
      <ds:Reference URI="#` + id + `">
        <ds:Transforms>
          <ds:Transform Algorithm="http://www.w3.org/2000/09/xmldsig#enveloped-signature"/>
          <ds:Transform Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#">
            <ec:InclusiveNamespaces xmlns:ec="http://www.w3.org/2001/10/xml-exc-c14n#" PrefixList="xs"/>
          </ds:Transform>
        </ds:Transforms>
        <ds:DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/><ds:DigestValue/>
      </ds:Reference>
    </ds:SignedInfo>
    <ds:SignatureValue/><ds:KeyInfo><ds:X509Data/></ds:KeyInfo>
  </ds:Signature>`
}

// assertion takes changes as old and new text in turn.
func (o *org) assertion(from string, changes ...string) string {
	id, now := "_"+rand.Text(), time.Now().UTC()
	return strings.NewReplacer(changes...).Replace(fmt.Sprintf(`<saml:Assertion xmlns:saml=%q xmlns:xs="http://www.w3.org/2001/XMLSchema"
    xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" ID=%q Version="2.0" IssueInstant=%q>
  <saml:Issuer>%s</saml:Issuer>
  %s
  <saml:Subject>
    <saml:NameID>ada@example.com</saml:NameID>
    <saml:SubjectConfirmation Method="urn:oasis:names:tc:SAML:2.0:cm:bearer">
      <saml:SubjectConfirmationData Recipient=%q NotOnOrAfter=%q/>
    </saml:SubjectConfirmation>
  </saml:Subject>
  <saml:Conditions NotBefore=%[3]q><saml:AudienceRestriction><saml:Audience>%[8]s</saml:Audience></saml:AudienceRestriction></saml:Conditions>
  <saml:AttributeStatement>
    <saml:Attribute Name="name"><saml:AttributeValue xsi:type="xs:string">Ada &amp; "Å"&#13;</saml:AttributeValue></saml:Attribute>
  </saml:AttributeStatement>
</saml:Assertion>`, nsAssertion, id, now.Format(time.RFC3339), from, signatureTemplate(id), o.URL+tokenPath, now.Add(10*time.Minute).Format(time.RFC3339Nano), o.URL))
}

func response(signature, content string) string {
	return `<samlp:Response xmlns:samlp="` + nsProtocol + `" xmlns:saml="` + nsAssertion + `" ID="_response" Version="2.0">` + signature +
		`<samlp:Status><samlp:StatusCode Value="urn:oasis:names:tc:SAML:2.0:status:Success"/></samlp:Status>` + content + `</samlp:Response>`
}

// xmlsec fills in the document's first signature.
func xmlsec(t *testing.T, keyFile, certFile, document string) string {
	t.Helper()
	signed := tool.Output(t, exec.Command(tool.Find(t, "xmlsec1"), "--sign", "--privkey-pem", keyFile+","+certFile,
		"--id-attr:ID", nsAssertion+":Assertion", "--id-attr:ID", nsProtocol+":Response", writeFile(t, "saml.xml", []byte(document))))
	return strings.TrimPrefix(signed, "<?xml version=\"1.0\"?>\n")
}

func TestAssertionsSignedByXMLSec(t *testing.T) {
	o := startOrg(t, func(cfg *issuer.Config) {
		app := &cfg.Apps[0]
		app.Flows = []string{"saml_bearer", "token_exchange"}
		cfg.SingleSignOn = []issuer.SingleSignOn{{Name: "sso", Issuer: provider, CertificateFile: app.CertificateFile, Audiences: app.Audiences}}
		cfg.TokenHandlers = []issuer.TokenHandler{{
			Name: "saml", Default: true, TokenTypes: []string{"saml2"}, SAML: &issuer.SAMLProvider{Issuer: provider, CertificateFile: app.CertificateFile},
		}}
	})
	v := o.validator(t, "")
	strangersKey, strangersCert := writeKeyPair(t, 2)
	sign := func(document string) string { return xmlsec(t, o.keyFile, o.certFile, document) }
	expect := func(name string, form url.Values, want string) {
		t.Helper()
		var got map[string]string
		must(0, json.Unmarshal([]byte(body(must(http.PostForm(o.URL+tokenPath, form)))), &got))
		if want == "" && got["error"] == "" {
			acceptAll(t, v, map[string]string{name: got["access_token"]}, name)
		} else if want == "" || got["error"] != "invalid_grant" || !strings.Contains(got["error_hint"], want) {
			t.Errorf("%s: got %v, want %q", name, got, want)
		}
	}
	signOn := func(document string) url.Values {
		return url.Values{
			"grant_type": {"assertion"}, "assertion_type": {"urn:oasis:names:tc:SAML:2.0:profiles:SSO:browser"},
			"assertion": {base64.StdEncoding.EncodeToString([]byte(document))},
		}
	}
	encode := func(assertion string) []string {
		return []string{base64.RawURLEncoding.EncodeToString([]byte(assertion))}
	}

	for name, flow := range map[string]struct {
		from string
		form func(assertion string) url.Values
	}{
		"assertion": {provider, func(a string) url.Values { return signOn(response("", a)) }},
		"bearer": {o.ClientID, func(a string) url.Values {
			return url.Values{"grant_type": {"urn:ietf:params:oauth:grant-type:saml2-bearer"}, "assertion": encode(a)}
		}},
		"exchange": {provider, func(a string) url.Values {
			return url.Values{
				"grant_type": {"urn:ietf:params:oauth:grant-type:token-exchange"}, "client_id": {o.ClientID}, "client_secret": {o.ClientSecret},
				"subject_token_type": {"urn:ietf:params:oauth:token-type:saml2"}, "subject_token": encode(a),
			}
		}},
	} {
		good := sign(o.assertion(flow.from))
		signature := signatureElement.FindString(good)
		forged := func(signature string) string {
			return signatureElement.ReplaceAllLiteralString(o.assertion(flow.from, "ada@", "grace@"), signature)
		}
		for _, c := range []struct{ name, assertion, want string }{
			{"unsigned", signatureElement.ReplaceAllString(good, ""), "not signed"},
			{"altered", strings.Replace(good, "ada@", "grace@", 1), "signature does not match"},
			{"with a stranger's certificate", xmlsec(t, strangersKey, strangersCert, o.assertion(flow.from)), "signature does not match"},
			{"with a borrowed signature", forged(signature), "over another element"},
			{"wrapped in Advice", forged("<saml:Advice>" + good + "</saml:Advice>"), "exactly one Assertion"},
			{"wrapped in its signature", forged(strings.Replace(signature, "</ds:Signature>", "<ds:Object>"+good+"</ds:Object></ds:Signature>", 1)), "exactly one Assertion"},
			{"expired", sign(o.assertion(flow.from, "<saml:Conditions ", `<saml:Conditions NotOnOrAfter="2020-01-01T00:00:00Z" `)), "has expired"},
			{"for another recipient", sign(o.assertion(flow.from, tokenPath, "/acs")), "Recipient must be"},
			{"for another audience", sign(o.assertion(flow.from, "</saml:Audience>", "/other</saml:Audience>")), "Audience is wrong"},
			{"with a DTD", `<!DOCTYPE a [<!ENTITY e "x">]>` + good, "DTD"},
			{"good", good, ""},
			{"replayed", good, "used before"},
		} {
			expect(name+" flow, "+c.name, flow.form(c.assertion), c.want)
		}
	}

	unsigned := func() string { return signatureElement.ReplaceAllString(o.assertion(provider), "") }
	whole := sign(response(signatureTemplate("_response"), unsigned()))
	expect("an altered response", signOn(strings.Replace(whole, "ada@", "grace@", 1)), "signature does not match")
	expect("a second assertion", signOn(response("", unsigned()+sign(o.assertion(provider)))), "exactly one Assertion")
	expect("a response in a response", signOn(response("", whole)), "whose child")
	expect("a signed response", signOn(whole), "")
	expect("both signed", signOn(sign(response(signatureTemplate("_response"), sign(o.assertion(provider))))), "")
	expect("an inherited namespace", signOn(sign(response("", o.assertion(provider, `xmlns:saml="`+nsAssertion+`"`, "")))), "")
}
