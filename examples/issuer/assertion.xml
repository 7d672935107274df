<saml:Assertion xmlns:saml="urn:oasis:names:tc:SAML:2.0:assertion" ID="_@ID@" Version="2.0" IssueInstant="@NOW@">
  <saml:Issuer>@ISSUER@</saml:Issuer>
  <Signature xmlns="http://www.w3.org/2000/09/xmldsig#">
    <SignedInfo>
      <CanonicalizationMethod Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#"/>
      <SignatureMethod Algorithm="http://www.w3.org/2001/04/xmldsig-more#rsa-sha256"/>
      <Reference URI="#_@ID@">
        <Transforms>
          <Transform Algorithm="http://www.w3.org/2000/09/xmldsig#enveloped-signature"/>
          <Transform Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#"/>
        </Transforms>
        <DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/>
        <DigestValue/>
      </Reference>
    </SignedInfo>
    <SignatureValue/>
  </Signature>
  <saml:Subject>
    <saml:NameID>ada@example.com</saml:NameID>
    <saml:SubjectConfirmation Method="urn:oasis:names:tc:SAML:2.0:cm:bearer">
      <saml:SubjectConfirmationData Recipient="@ORG@/services/oauth2/token" NotOnOrAfter="@END@"/>
    </saml:SubjectConfirmation>
  </saml:Subject>
  <saml:Conditions NotBefore="@NOW@">
    <saml:AudienceRestriction><saml:Audience>@ORG@</saml:Audience></saml:AudienceRestriction>
  </saml:Conditions>
</saml:Assertion>
